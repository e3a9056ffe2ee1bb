"""Which stream lies in which slot of a monitor."""

import math
from collections.abc import Sequence
from itertools import chain, islice, repeat
from typing import Any, NamedTuple

import numpy as np

from fastumed._inputs.keys import places_among
from fastumed._inputs.libraries import take
from fastumed._inputs.matching import order_by_name, storable
from fastumed._monitor.feed import StreamLabels
from fastumed._monitor.keys import (
    as_column,
    as_object_array,
    keys_of,
    read_labels,
    sort_of,
    told_apart,
)
from fastumed._util.types import Array, Integers

_NO_SLOTS = np.empty(0, np.int64)


def _keys_of(levels: Sequence[list[Any]]) -> list[Any]:
    return levels[0] if len(levels) == 1 else list(zip(*levels, strict=True))


class _Match(NamedTuple):
    """An update's labels, and each slot's place among them, as `Roster.admit` gives that."""

    streams: StreamLabels
    places: Integers | None
    is_whole: bool = True  # whether all those labels still have their slots

    def serves(self, streams: StreamLabels) -> bool:
        """Whether the same places hold for this update.

        Finding them anew, the benchmark of a tick with labels takes 3.4 times as long.
        """
        return self.is_whole and self.streams.equals(streams)

    def without(self, slots: Integers, size: int) -> "_Match":
        places = np.arange(size) if self.places is None else self.places.copy()
        places[slots] = -1
        return _Match(self.streams, places, False)


class Roster(NamedTuple):
    """Streams without labels have only a shape, and lie in the slots in order.

    Labelled ones are found through `slots`, which has them in the order in which they came.
    Copying that would cost more than a tick, so the next roster shares it, and only lists the keys
    that were `added` and `dropped`. Once it has replaced the old one, `settle` enters them.
    """

    shape: tuple[int, ...] | None = None
    names: tuple[Any, ...] = ()  # of the labels' columns in a table
    slots: dict[Any, int] | None = None
    labels: tuple[Array, ...] = ()  # for each name, the label in each slot
    vacant: Integers = _NO_SLOTS
    last_match: _Match | None = None
    added: dict[Any, int] | None = None
    dropped: list[Any] | None = None

    @classmethod
    def of_labels(cls, names: Sequence[Any], levels: Sequence[list[Any]]) -> "Roster":
        keys = keys_of(levels := told_apart(levels))
        slots = dict(zip(keys, range(len(keys)), strict=True))
        return cls((len(keys),), tuple(names), slots, tuple(map(as_object_array, levels)))

    def settle(self) -> None:
        """Bring `slots` up to date. After an interruption or a fork, a second call completes it."""
        known: Any = self.slots
        if self.added:
            known.update(self.added)
            self.added.clear()
        if self.dropped:
            for key in self.dropped:
                known.pop(key, None)
            self.dropped.clear()

    @property
    def size(self) -> int:
        """The number of slots, with the vacant ones."""
        return 0 if self.shape is None else math.prod(self.shape)

    def in_order(self) -> Integers:
        """Return the slots that hold a stream."""
        if self.slots is None:
            return np.arange(self.size)
        return np.fromiter(self.slots.values(), np.int64, len(self.slots))

    def admit(self, streams: StreamLabels) -> tuple["Roster", Integers | None, Integers]:
        """Return a roster that also has the new ones among some streams.

        It also returns each slot's place among those or -1, which is None if they are in the slots'
        order, and the slots of the new ones.
        """
        if self.last_match and self.last_match.serves(streams):
            return self, self.last_match.places, _NO_SLOTS
        if not streams.are_labelled:
            return self._admit_unlabelled(streams)
        names, columns = streams.columns()
        roster = self._ready_for(names, streams.shape)
        columns = roster._by_name(names, columns)
        slots = roster._recalled(columns)
        others = np.flatnonzero(slots < 0)
        if len(others) < len(slots):
            columns = [take(column, others) for column in columns]
        identities, labels = zip(*map(read_labels, columns), strict=True)
        keys = _keys_of(identities)
        if self.slots and len(labels) == 1 and 0 < len(others) == len(slots):
            self._check_sorts(keys, labels[0][0])
        roster, slots[others], new = roster._with_keys(keys, labels)
        places: Integers | None = None
        if len(slots) < roster.size or np.any(slots != np.arange(len(slots))):
            places = np.full(roster.size, -1, np.int64)
            places[slots] = np.arange(len(slots))
            if np.count_nonzero(places >= 0) < len(slots):
                raise _repeated()
        return roster._replace(last_match=_Match(streams.kept(), places)), places, new

    def _by_name(self, names: list[Any], columns: list[Any]) -> list[Any]:
        """Return columns of labels in the roster's order, if they have its names."""
        return [columns[place] for place in order_by_name(names, self.names)]

    def _recalled(self, columns: list[Any]) -> Integers:
        """Return the slots of the labels that the last update had too, and -1 for the others.

        The labels' own library finds those. By `slots`, the benchmark of a long table of a million
        keys takes 2.4 times as long.
        """
        match = self.last_match
        found = match and places_among(self._by_name(*match.streams.columns()), columns)
        if match is None or found is None:
            return np.full(len(columns[0]), -1)
        places = np.arange(self.size) if match.places is None else match.places
        slots = np.full(math.prod(match.streams.shape) + 1, -1)
        slots[places] = np.arange(len(places))
        slots[-1] = -1
        return slots.take(found)

    def _check_sorts(self, keys: list[Any], theirs: Any) -> None:
        """Where no key is known, their type has probably changed, as from numbers to text."""
        known: Any = self.slots
        ours = self.labels[0][next(iter(known.values()))]
        differ = ours is not None and theirs is not None and sort_of(ours) != sort_of(theirs)
        if differ and known.keys().isdisjoint(keys):
            raise TypeError(
                f"x holds {sort_of(theirs)} keys, but the monitor's are {sort_of(ours)}; "
                "convert them"
            )

    def _admit_unlabelled(
        self, streams: StreamLabels
    ) -> tuple["Roster", Integers | None, Integers]:
        if self.shape is None:
            roster = Roster(streams.shape, tuple(storable(list(streams.names))))
            return roster, None, np.arange(roster.size)
        self._check_shape(streams.shape)
        if self.slots is None:
            return self, None, _NO_SLOTS
        places = np.full(self.size, -1, np.int64)
        places[self.in_order()] = np.arange(len(self.slots))
        return self, places, _NO_SLOTS

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        """Streams without labels go by position, so there must be as many as before."""
        ours = self.shape if self.slots is None else (len(self.slots),)
        if ours is None or ours == shape:
            return
        if math.prod(shape) != math.prod(ours) or min(len(shape), len(ours)) > 1:
            raise ValueError(
                f"x has streams of shape {shape}, but the monitor's have {ours}. Time runs "
                "along axis; for one value a stream, pass x[None] or axis=(). Streams can come "
                "and go only if they have labels."
            )

    def _ready_for(self, names: list[Any], shape: tuple[int, ...]) -> "Roster":
        """Return a roster for labels with these names. Streams without any get them in order."""
        if self.slots and len(names) != len(self.names):
            raise ValueError(f"x is labelled by {tuple(names)}, but the monitor by {self.names}")
        if self.slots:
            return self
        if self.slots is None:
            self._check_shape(shape)
        labels = tuple(np.empty(self.size, object) for _ in names)
        return Roster((self.size,), tuple(storable(names)), {}, labels, np.arange(self.size))

    def _with_keys(
        self, keys: list[Any], labels: Sequence[list[Any]]
    ) -> tuple["Roster", Integers, Integers]:
        """Return a roster with a slot for each key, those slots, and the ones that are new."""
        known: Any = self.slots
        slots = np.fromiter(map(known.get, keys, repeat(-1)), np.int64, len(keys))
        places = np.flatnonzero(slots < 0)
        reused = self.vacant[: len(places)]
        size = self.size + len(places) - len(reused)
        slots[places] = new = np.r_[reused, self.size : size]
        added = dict(zip(map(keys.__getitem__, places.tolist()), new.tolist(), strict=True))
        if len(added) < len(places):
            raise _repeated()
        columns = tuple(_copy_with_room(column, size) for column in self.labels)
        for column, level in zip(columns, labels, strict=True):
            column[new] = as_object_array(list(map(level.__getitem__, places.tolist())))
            # A file of version 1 kept only the text of an unusual label, or a date as a time.
            if level and type(level[0]) not in (str, int):
                column[slots] = as_object_array(level)
        vacant = self.vacant[len(reused) :]
        return Roster((size,), self.names, known, columns, vacant, added=added), slots, new

    def slots_of(self, keys: Any) -> Integers:
        """Return the slots of one key or several, as the caller gives them."""
        if self.slots is None:
            raise ValueError("the monitor's streams have no labels to forget them by")
        single = isinstance(keys, str | bytes) or not np.iterable(keys)
        if single or (isinstance(keys, tuple) and keys_of([[keys]])[0] in self.slots):
            keys = [keys]
        wanted = keys_of([keys if hasattr(keys, "__array__") else list(keys)])
        for key in wanted:
            if key not in self.slots:
                raise KeyError(f"the monitor has no stream {key!r}; .keys lists those that it has")
        return np.unique(np.array([self.slots[key] for key in wanted], np.int64))

    def without(self, slots: Integers) -> "Roster":
        """Return a roster with some slots vacant. Their labels stay until they are taken again."""
        keys = keys_of([column[slots] for column in self.labels])
        match = self.last_match and self.last_match.without(slots, self.size)
        return self._replace(vacant=np.r_[self.vacant, slots], last_match=match, dropped=keys)

    def keys(self) -> list[Any] | None:
        if self.slots is None:
            return None
        slots = self.in_order()
        return _keys_of([column[slots].tolist() for column in self.labels])

    def columns(self, slots: Integers) -> list[tuple[Any, tuple[Array, Integers]]]:
        """Return each column of labels: its name, some labels, and each slot's place in them."""
        # One stream goes along, so that even an empty column has its type.
        held: Any = range(self.size)
        if self.slots is not None:
            held = chain(self.slots.values(), (self.added or {}).values())
        first = np.fromiter(islice(held, 1), np.int64)
        slots = np.r_[first, slots]
        if self.slots is not None:
            levels: Any = [as_column(column[slots]) for column in self.labels]
        else:
            levels = np.unravel_index(slots, self.shape) if self.names and self.shape else ()
        places = np.arange(len(first), len(slots))
        return [(name, (level, places)) for name, level in zip(self.names, levels, strict=True)]


def _copy_with_room(column: Array, size: int) -> Array:
    return np.concatenate([column, np.empty(size - len(column), object)])


def _repeated() -> ValueError:
    return ValueError("the labels of the streams of x repeat; make them unique")
