"""Which stream lies in which slot of a monitor."""

import math
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from fastumed._inputs.labels import Labels
from fastumed._inputs.matching import differ, find, restored, storable
from fastumed._inputs.native import levels_of
from fastumed._util.types import Array, Flags, Integers


class Match(NamedTuple):
    """For some labels, each slot's place among them or -1; None if they are in the slots' order."""

    indexes: tuple[Any, ...]
    names: tuple[Any, ...]
    columns: Integers | None

    def is_of(self, indexes: tuple[Any, ...], names: tuple[Any, ...]) -> bool:
        alike = self.names == names and len(self.indexes) == len(indexes)
        return alike and all(map(_same, self.indexes, indexes))


class Roster(NamedTuple):
    """Labelled streams have `keys`, and `slots` to find them by. Others have only their shape.

    `names` are those of the labels' columns in a table. `match` is of the last labels, which
    seldom change.
    """

    shape: tuple[int, ...] | None = None
    names: tuple[Any, ...] = ()
    keys: list[Any] | None = None
    slots: dict[Any, int] | None = None
    match: Match | None = None

    @property
    def size(self) -> int:
        return 0 if self.shape is None else math.prod(self.shape)

    def with_keys(self, keys: list[Any]) -> "Roster":
        return Roster(
            (len(keys),), self.names, keys, dict(zip(keys, range(len(keys)), strict=True))
        )

    def admit(
        self, labels: Labels, shape: tuple[int, ...], axes: list[int]
    ) -> tuple["Roster", Integers | None]:
        """With the new streams among some, and each slot's place among those.

        `axes` are the numbers that the streams' axes have in the input.
        """
        indexes = labels.indexes
        words = [f"axis_{axis}" for axis in axes] if len(axes) > 1 else ["stream"] * len(axes)
        names = tuple(
            word if not indexes or labels.name(axis) is None else labels.name(axis)
            for axis, word in enumerate(words)
        )
        if self.match and self.match.is_of(indexes, names):
            return self, self.match.columns
        keys = labels.of_streams()
        if keys is None or (self.keys is None and self.shape is not None):
            self._check_shape(shape)
        if keys is None:
            return Roster(shape, tuple(storable(list(names)))) if self.shape is None else self, None
        columns = sorted(names, key=str)
        if len(names) == 1:
            columns = [name for name, _ in levels_of(names[0], labels.table_index(0))]
        roster, places = self._with(keys, tuple(storable(columns)))
        # The caller may write to a NumPy array of labels.
        kept = tuple(np.array(own) if isinstance(own, np.ndarray) else own for own in indexes)
        return roster._replace(match=Match(kept, names, places)), places

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if self.shape is None or self.shape == shape:
            return
        if math.prod(shape) != self.size or min(len(shape), len(self.shape)) > 1:
            raise ValueError(
                f"x has streams of shape {shape}, but the monitor's have {self.shape}. Time runs "
                "along axis; for one value a stream, pass x[None] or axis=(). Streams can come "
                "and go only if they have labels."
            )

    def _with(self, keys: list[Any], names: tuple[Any, ...]) -> tuple["Roster", Integers | None]:
        if len(set(keys)) < len(keys):
            raise ValueError("the labels of the streams of x repeat; make them unique")
        if not self.keys or self.slots is None:
            return Roster(names=names).with_keys(keys), None
        if len(names) != len(self.names):
            raise ValueError(f"x is labelled by {names}, but the monitor by {self.names}")
        roster, known = self, self.slots
        slots = np.fromiter((known.get(key, -1) for key in keys), np.int64, len(keys))
        if new := list(compress(keys, slots < 0)):
            if len(new) == len(keys) and None not in (new[0], self.keys[0]):
                find(self.keys[:1], new[:1], "x", "the monitor")  # refuses keys of another type
            added = range(self.size, self.size + len(new))
            slots[slots < 0] = added
            known = known | dict(zip(new, added, strict=True))
            roster = Roster((added.stop,), self.names, self.keys + new, known)
        columns = np.full(roster.size, -1, np.int64)
        columns[slots] = np.arange(len(keys))
        return roster, None if np.array_equal(columns, np.arange(roster.size)) else columns

    def without(self, keys: Any) -> tuple["Roster", Flags]:
        """The roster without some keys, and which slots stay."""
        if self.keys is None or self.slots is None:
            raise ValueError("the monitor's streams have no labels to forget them by")
        single = isinstance(keys, str | bytes) or not np.iterable(keys)
        if single or (isinstance(keys, tuple) and storable([keys])[0] in self.slots):
            keys = [keys]
        stays = np.ones(self.size, bool)
        for key in storable(keys if hasattr(keys, "__array__") else list(keys)):
            if key not in self.slots:
                raise KeyError(f"the monitor has no stream {key!r}; .keys lists those that it has")
            stays[self.slots[key]] = False
        return self.with_keys(list(compress(self.keys, stays))), stays

    def labels(self, slots: Integers) -> list[tuple[Any, Array]]:
        """The name and the values of each column of labels."""
        if self.keys is None:
            places = np.unravel_index(slots, self.shape) if self.names and self.shape else ()
            return list(zip(self.names, places, strict=True))
        keys = [self.keys[slot] for slot in slots.tolist()]
        if len(self.names) == 1:
            return [(self.names[0], restored(keys))]
        return [
            (name, restored([key[level] for key in keys])) for level, name in enumerate(self.names)
        ]


def _same(ours: Any, theirs: Any) -> bool:
    if ours is None or theirs is None:
        return False
    if type(ours) is type(theirs) is list:
        return ours == theirs
    if type(ours) is type(theirs) is np.ndarray and ours.dtype == theirs.dtype:
        return np.array_equal(ours, theirs)
    return len(ours) == len(theirs) and not differ(ours, theirs)
