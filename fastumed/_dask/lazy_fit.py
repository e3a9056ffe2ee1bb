"""The result of a fit of a Dask array."""

from collections.abc import Callable
from functools import partial
from operator import attrgetter, itemgetter
from typing import Any, Literal

import numpy as np

from fastumed._estimators.base import Estimator
from fastumed._estimators.shared import Pairs, Shared, sampled_streams, share_dispersion
from fastumed._estimators.solution import Solution
from fastumed._inputs.labels import Labels
from fastumed._inputs.lazy import LazyInput
from fastumed._results import record
from fastumed._results.call import Call
from fastumed._results.fields import ConfidenceInterval
from fastumed._results.fit import Fit, Thresholds
from fastumed._results.parameter import stream_parameter
from fastumed._results.placement import EndToEnd, Placement
from fastumed._results.scoring import Scorer
from fastumed._streams.base import Grid, Layout
from fastumed._streams.cells import CellStore
from fastumed._streams.seasonal import Seasons
from fastumed._streams.unanswered import Unanswered
from fastumed._util.arguments import as_probability
from fastumed._util.threads import Runner
from fastumed._util.types import Alternative, Array, Floats, Integers, Place


def solve_block(
    estimator: Estimator, parameter: Floats, layout: Layout, shared: Shared | None = None
) -> Solution:
    flat = parameter.ravel() if parameter.ndim else parameter
    return estimator.fit(layout, flat, Runner(1), shared)


def _block_fit(estimator: Estimator, solution: Solution) -> Fit:
    solution.unanswered.warn(solution.cells.size)
    return Fit(solution, estimator, 1, Grid((solution.cells.size,)), Labels(), EndToEnd())


def _block_thresholds(question: tuple[Any, ...], fit: Fit) -> Floats:
    return fit._scorer(1, False, *question).thresholds().T


class LazyFit(Fit):
    """The fit of a Dask array, which `fit` returns without computing anything.

    `estimate`, `umed`, `n`, `stderr` and the ends of `confidence_interval` and `thresholds` are
    Dask arrays, or DataArrays backed by them, with a chunk for each block of streams. Anything
    else that a `Fit` offers calls `compute` first.

    Examples
    --------
    >>> import dask.array as da
    >>> x = da.from_array([[1, 9], [2, 8], [2, 8], [70, 9]], chunks=2)
    >>> result = fu.fit(x)
    >>> result.estimate.compute().round(2)
    array([2.16, 8.67])
    """

    def __init__(self, arguments: dict[str, Any], *setting: Any) -> None:
        from fastumed._dask.graphs import Reading, map_streams

        self._estimator, self._workers, self._grid, self._labels, self._placement = setting
        self._arguments, self._parameter = arguments, arguments["parameter"]
        self._computed: Fit | None = None
        seasons = arguments["seasons"] and Seasons(**arguments["seasons"])
        trials = self._estimator.family._exposure == "trials"
        reading = Reading(arguments["axes"], arguments["nan_policy"], trials, seasons)
        map_blocks = partial(map_streams, arguments["x"], arguments["exposure"], reading)
        self._shared = None
        if self._estimator.family._shares_dispersion:
            from dask import delayed

            places = sampled_streams(self._grid.shape)
            pairs = map_blocks(partial(self._pairer, places)).tasks
            self._shared = delayed(share_dispersion)(pairs)
        self._blocks = map_blocks(self._solver)

    def _pairer(self, places: Integers, block: Place) -> Callable[[Layout], Pairs]:
        inside, numbers = np.ones(len(places), bool), np.zeros(len(places), np.int64)
        coords = np.unravel_index(places, self._grid.shape) if block else ()
        for at, part in zip(coords, block, strict=True):
            inside &= (at >= part.start) & (at < part.stop)
            numbers = numbers * (part.stop - part.start) + (at - part.start)
        return partial(
            self._estimator.pairs,
            places=places[inside],
            numbers=numbers[inside],
            sampled=len(places),
            runner=Runner(1),
        )

    def _solver(self, block: Place) -> Any:
        parameter = self._parameter
        own = parameter.reshape(self._grid.shape)[block] if parameter.ndim else parameter
        if self._shared is None:
            return partial(solve_block, self._estimator, own)
        from dask import delayed

        return delayed(partial)(solve_block, self._estimator, own, shared=self._shared)

    @property
    def _block_fits(self) -> Any:
        # Made once, so that fields share their tasks. functools' way holds a lock over a fork.
        if "_fits" not in vars(self):
            self._fits = self._blocks.mapped(partial(_block_fit, self._estimator))
        return self._fits

    def __getstate__(self) -> record.Record:
        return record.setting_record(*self._setting()) | {
            "lazy": self._arguments,
            "fit": self._computed,
        }

    def __setstate__(self, state: record.Record) -> None:
        setting = record.setting_of(state)
        LazyFit.__init__(self, state["lazy"], *setting)
        self._computed = state["fit"]

    def compute(self, **options: Any) -> Fit:
        """Run the tasks, once, and gather their results.

        Parameters
        ----------
        **options
            For `dask.compute`, such as ``scheduler``.

        Returns
        -------
        Fit
            In memory, with one warning at most for all the blocks.

        Examples
        --------
        >>> import dask.array as da
        >>> fu.fit(da.from_array([1, 2, 2, 70], chunks=2)).compute()
        Fit(Poisson(), estimate=2.156, umed=2, n=4)
        """
        if self._computed is None:
            import dask

            solution = self._gather(dask.compute(*self._blocks.tasks, **options))
            solution.unanswered.warn(solution.cells.size)
            self._computed = Fit(solution, *self._setting())
        return self._computed

    def _gather(self, solutions: tuple[Solution, ...]) -> Solution:
        def gathered(read: Callable[[Solution], Array], *tail: int) -> Array:
            parts = [read(part) for part in solutions]
            if not parts[0].ndim:
                return parts[0]
            whole = np.empty((*self._grid.shape, *tail), parts[0].dtype)
            for (_, place), part in zip(self._blocks.places(), parts, strict=True):
                whole[place] = part.reshape(whole[place].shape)
            return whole.reshape(-1, *tail)

        unanswered = Unanswered()
        for part in solutions:
            unanswered.update(part.unanswered)
            unanswered.note = part.unanswered.note
        cells = gathered(lambda part: part.cells.get(0, part.cells.size), 4)
        store = CellStore(len(cells), int(cells[:, 3].max(initial=0)))
        store.put(0, cells)
        extras = {name: gathered(lambda part: part.extras[name]) for name in solutions[0].extras}  # noqa: B023
        estimate, parameter = gathered(attrgetter("estimate")), gathered(attrgetter("parameter"))
        return Solution(estimate, parameter, store, unanswered, extras)

    @property
    def _solution(self) -> Solution:  # type: ignore[override]
        return self.compute()._solution

    def _flat(self, name: str) -> Array:
        return self.compute()._flat(name)

    def _field(self, name: str) -> Any:
        read = partial(Fit._flat, name=name)
        array = self._block_fits.array(read, np.int64 if name == "n" else float, self._placement)
        return self._labels.attach(array, name)

    def confidence_interval(
        self,
        confidence_level: float = 0.95,
        method: Literal["exact", "asymptotic"] | None = None,
    ) -> ConfidenceInterval:
        level = as_probability("confidence_level", confidence_level)
        self._estimator.check_interval(method)
        read = partial(Fit._interval, confidence_level=level, method=method)
        return ConfidenceInterval(*self._lazy_ends(read))

    def thresholds(
        self,
        alpha: float = 1e-4,
        alternative: Alternative = "greater",
        *,
        predictive: bool = False,
        exposure: Any = None,
    ) -> Thresholds:
        self._check_exposure(exposure)
        if exposure is not None:
            options = {"predictive": predictive, "exposure": exposure}
            return self.compute().thresholds(alpha, alternative, **options)
        question = alternative, predictive, as_probability("alpha", alpha)
        nothing = Solution(np.empty(0), np.empty(0), CellStore(0, 0))
        Scorer(self._estimator, nothing, Runner(1), *question)  # to raise now what it would later
        return Thresholds(*self._lazy_ends(partial(_block_thresholds, question)))

    def _lazy_ends(self, read: Callable[[Fit], Floats]) -> list[Any]:
        both = self._block_fits.mapped(read)
        return [
            self._labels.attach(both.array(itemgetter(end), float, self._placement), name)
            for end, name in enumerate(("low", "high"))
        ]

    def __repr__(self) -> str:
        return f"LazyFit({self._estimator.family!r}, shape={self._grid.shape})"


def fit_lazily(
    data: LazyInput,
    axes: tuple[int, ...],
    call: Call,
    labels: Labels,
    placement: Placement,
    seasons: Seasons | None = None,
) -> LazyFit:
    from fastumed._dask.graphs import stream_shape, with_whole_streams

    array, family, shape = data.array, call.estimator.family, list(stream_shape(data.array, axes))
    if seasons is not None:
        shape.insert(seasons.axis, seasons.entries)
    if seasons is not None or call.estimator.exposed:
        together = tuple(range(array.ndim)) if family._pools_dispersion == "all" else axes
        array = with_whole_streams(array, together)
    grid = Grid(tuple(shape))
    arguments = {
        "x": array,
        "exposure": call.exposure(data, axes).chunked_like(array)
        if call.estimator.exposed
        else None,
        "axes": axes,
        "nan_policy": call.nan_policy,
        "parameter": stream_parameter(family, grid, labels, placement),
        "seasons": seasons and seasons._asdict(),
    }
    return LazyFit(arguments, call.estimator, call.workers, grid, labels, placement)
