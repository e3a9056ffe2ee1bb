"""The result of a fit of a Dask array."""

import math
from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any, Literal

import numpy as np

from fastumed._estimators.base import Estimator
from fastumed._estimators.dispersion.across_streams import (
    AcrossStreamsEstimator,
    Evidence,
    Shared,
    sampled_streams,
    share_dispersion,
)
from fastumed._estimators.solution import Solution
from fastumed._inputs.labels import Labels
from fastumed._inputs.lazy import LazyInput
from fastumed._results import record
from fastumed._results.fit import ConfidenceInterval, Fit, Thresholds
from fastumed._results.record import FitContext
from fastumed._results.running import Call
from fastumed._scoring.alignment import Alignment, EndToEnd
from fastumed._scoring.per_stream import stream_parameter
from fastumed._scoring.scorer import Question, Scorer
from fastumed._streams.base import Grid, Layout
from fastumed._streams.cells import CellStore
from fastumed._streams.seasonal import Seasons
from fastumed._streams.unanswered import warn_once
from fastumed._util.arguments import as_probability
from fastumed._util.threads import Runner
from fastumed._util.types import Alternative, Array, Floats, Integers, Place


def solve_block(
    estimator: Estimator, parameter: Floats, layout: Layout, shared: Shared | None = None
) -> Solution:
    """Fit one block. `shared` is the dispersion that all the blocks have found together."""
    if isinstance(estimator, AcrossStreamsEstimator) and shared is not None:
        solution = estimator.solve_with(layout, shared, Runner(1))
    else:
        solution = estimator.solve(
            layout, parameter.ravel() if parameter.ndim else parameter, Runner(1)
        )
    solution.unanswered.expect_short_streams(layout)
    return solution.complete()


def _solve_windows(
    estimator: Estimator, parameter: Floats, layout: Layout, streams: Integers
) -> Solution:
    flat = layout.grid.flatten(parameter) if parameter.ndim else parameter
    return solve_block(estimator, flat, layout).of_streams(streams)


def _block_fit(estimator: Estimator, solution: Solution) -> Fit[Floats]:
    solution.unanswered.warn(solution.cells.size)
    return Fit(
        solution, FitContext(estimator, 1, Grid((solution.cells.size,)), Labels(), EndToEnd())
    )


def _block_thresholds(question: Question, fit: Fit[Floats]) -> Floats:
    return fit._scorer(question).thresholds().T


class LazyFit(Fit[Any]):
    """The fit of a Dask array, which is returned without computing anything.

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

    def __init__(self, arguments: dict[str, Any], context: FitContext) -> None:
        from fastumed._dask.graphs import Reading, Windows, map_streams, map_windows

        self._begin(context, arguments["parameter"], None)
        self._arguments = arguments
        seasons = arguments["seasons"] and Seasons(**arguments["seasons"])
        trials = self._estimator.model.counts_trials
        reading = Reading(arguments["axes"], arguments["nan_policy"], trials, seasons)
        if windows := arguments.get("windows"):
            both = arguments["x"], arguments["exposure"]
            self._blocks = map_windows(*both, reading, Windows(*windows), self._window_solver)
            return
        map_blocks = partial(map_streams, arguments["x"], arguments["exposure"], reading)
        self._shared = None
        if isinstance(self._estimator, AcrossStreamsEstimator):
            from dask import delayed

            places = sampled_streams(self._grid.shape)
            pairs = map_blocks(partial(self._pairer, places)).tasks
            self._shared = delayed(share_dispersion)(pairs)
        self._blocks = map_blocks(self._solver)

    def _begin(self, context: FitContext, parameter: Floats, computed: Fit[Any] | None) -> None:
        self._parameter, self._computed = parameter, computed
        self._take_context(context)

    def _pairer(self, places: Integers, block: Place) -> Callable[[Layout], Evidence]:
        """Return what a block adds to a shared dispersion: the evidence of its sampled streams."""
        inside, numbers = np.ones(len(places), bool), np.zeros(len(places), np.int64)
        coords = np.unravel_index(places, self._grid.shape) if block else ()
        for at, part in zip(coords, block, strict=True):
            inside &= (at >= part.start) & (at < part.stop)
            numbers = numbers * (part.stop - part.start) + (at - part.start)
        return partial(
            self._estimator.evidence,  # type: ignore[attr-defined]
            places=places[inside],
            numbers=numbers[inside],
            sampled=len(places),
            runner=Runner(1),
        )

    def _parameter_of(self, block: Place) -> Floats:
        parameter = self._parameter
        return parameter.reshape(self._grid.shape)[block] if parameter.ndim else parameter

    def _window_solver(self, block: Place) -> Any:
        return partial(_solve_windows, self._estimator, self._parameter_of(block))

    def _solver(self, block: Place) -> Any:
        parameter = self._parameter_of(block)
        if self._shared is None:
            return partial(solve_block, self._estimator, parameter)
        from dask import delayed

        return delayed(partial)(solve_block, self._estimator, parameter, shared=self._shared)

    @property
    def _block_fits(self) -> Any:
        # Made once, so that fields share their tasks. functools' way holds a lock over a fork.
        if "_fits" not in vars(self):
            self._fits = self._blocks.mapped(partial(_block_fit, self._estimator))
        return self._fits

    def __getstate__(self) -> record.Record:
        return record.context_record(self._context) | {
            "lazy": self._arguments,
            "fit": self._computed,
        }

    def __setstate__(self, state: record.Record) -> None:
        state = record.upgraded(state)
        LazyFit.__init__(self, state["lazy"], record.context_of(state))
        self._computed = state["fit"]
        if self._computed is not None:  # whose numbers stand, though the method may have changed
            from dask import delayed

            part = self._computed._solution.of_streams
            self._blocks.tasks = [delayed(part(at), traverse=False) for at in self._places()]

    def _places(self) -> list[Integers]:
        """Return the streams of each block."""
        numbers = np.arange(math.prod(self._grid.shape)).reshape(self._grid.shape)
        return [np.ravel(numbers[place]) for _, place in self._blocks.places()]

    def compute(self, **options: Any) -> Fit[Any]:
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

            parts = dask.compute(*self._blocks.tasks, **options)
            solution = Solution.joined(parts, self._places(), math.prod(self._grid.shape))
            solution.unanswered.warn(solution.cells.size)
            self._computed = Fit(solution, self._context)
        return self._computed

    @property
    def _solution(self) -> Solution:  # type: ignore[override]
        return self.compute()._solution

    def _flat(self, name: str) -> Array:
        return self.compute()._flat(name)

    def _field(self, name: str) -> Any:
        read = partial(Fit._flat, name=name)
        array = self._block_fits.array(read, np.int64 if name == "n" else float, self._alignment)
        return self._labels.attach(array, name)

    def confidence_interval(
        self,
        confidence_level: float = 0.95,
        method: Literal["exact", "asymptotic"] | None = None,
    ) -> ConfidenceInterval[Any]:
        level = as_probability("confidence_level", confidence_level)
        self._estimator.check_interval(method)
        read = partial(Fit._interval, confidence_level=level, method=method)
        return ConfidenceInterval(*self._lazy_ends(read))

    def thresholds(
        self,
        alpha: float = 1e-4,
        alternative: Alternative = "greater",
        *,
        predictive: bool | None = None,
        exposure: Any = None,
    ) -> Thresholds[Any]:
        self._new_exposure(exposure)
        if exposure is not None:
            options = {"predictive": predictive, "exposure": exposure}
            return self.compute().thresholds(alpha, alternative, **options)
        question = Question(alternative, predictive, alpha)
        nothing = Solution(np.empty(0), np.empty(0), CellStore(0, 0))
        Scorer(self._estimator, nothing, question, Runner(1))  # to raise now what it would later
        return Thresholds(*self._lazy_ends(partial(_block_thresholds, question)))

    def _lazy_ends(self, read: Callable[[Fit[Floats]], Floats]) -> list[Any]:
        both = self._block_fits.mapped(read)
        return [
            self._labels.attach(both.array(itemgetter(end), float, self._alignment), name)
            for end, name in enumerate(("low", "high"))
        ]

    def __repr__(self) -> str:
        return f"LazyFit({self._estimator.family!r}, shape={self._grid.shape})"


def fit_lazily(
    data: LazyInput,
    axes: tuple[int, ...],
    call: Call,
    labels: Labels,
    alignment: Alignment,
    seasons: Seasons | None = None,
    windows: tuple[int, Any, int] | None = None,
) -> LazyFit:
    """Chunks the array and its exposure as the tasks need them. `windows` are a rolling fit's."""
    from fastumed._dask.graphs import stream_shape, with_whole_streams

    array, model, exposure = data.array, call.estimator.model, None
    shape = list(stream_shape(array, () if windows else axes))
    if seasons is not None:
        shape.insert(seasons.axis, seasons.entries)
    if windows and model.unknown == "shared":
        raise ValueError(
            "a shared dispersion is not offered for a rolling fit of a Dask array; use "
            "NegativeBinomial(), or pass the dispersion that fit finds"
        )
    if seasons is not None or (call.estimator.exposed and not windows):
        pools_series = model.unknown == "shared" and alignment.season == "cycles"
        array = with_whole_streams(array, tuple(range(array.ndim)) if pools_series else axes)
    if call.estimator.exposed:
        exposure = call.exposure(data, axes).chunked_like(array)
        if windows:  # whose ends travel from chunk to chunk
            exposure = np.broadcast_to(exposure, array.shape).rechunk(array.chunks)  # type: ignore[attr-defined]
    grid = Grid(tuple(shape))
    arguments = {
        "x": array,
        "exposure": exposure,
        "axes": axes,
        "nan_policy": call.nan_policy,
        "parameter": stream_parameter(model, grid, labels, alignment),
        "seasons": seasons and seasons._asdict(),
        "windows": windows,
    }
    warn_once(call.notes)
    return LazyFit(arguments, call.context(grid, labels, alignment))


def from_tasks(
    result: LazyFit, context: FitContext, parameter: Floats, computed: Any, blocks: Any
) -> None:
    """Set up a lazy fit whose tasks were stored, and not the array that they came from."""
    result._begin(context, parameter, computed)
    result._blocks = blocks
