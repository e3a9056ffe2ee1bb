"""The result of a fit of a Dask array."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any, Literal

import numpy as np

from fastumed._estimators.base import Estimator, Solution
from fastumed._inputs.labels import Labels
from fastumed._results import record
from fastumed._results.fit import ConfidenceInterval, Fit
from fastumed._results.placement import AlongAxes, EndToEnd
from fastumed._streams.base import Grid, Layout
from fastumed._streams.cells import CellStore
from fastumed._streams.unanswered import Unanswered
from fastumed._util.arguments import as_probability
from fastumed._util.threads import Runner
from fastumed._util.types import Array, Floats


def solve_block(estimator: Estimator, parameter: Floats, layout: Layout) -> Solution:
    return estimator.solve(layout, parameter.ravel() if parameter.ndim else parameter, Runner(1))


def _block_fit(estimator: Estimator, solution: Solution) -> Fit:
    solution.unanswered.warn(solution.cells.size)
    return Fit(solution, estimator, 1, Grid((solution.cells.size,)), Labels(), EndToEnd())


class LazyFit(Fit):
    """The fit of a Dask array, which `fit` returns without computing anything.

    `estimate`, `umed`, `n`, `stderr` and the ends of `confidence_interval` are Dask
    arrays, or DataArrays backed by them, with a chunk for each block of streams. Anything
    else that a `Fit` offers calls `compute` first.

    Examples
    --------
    >>> import dask.array as da
    >>> x = da.from_array([[1, 9], [2, 8], [2, 8], [70, 9]], chunks=2)
    >>> result = fu.fit(x)
    >>> result.estimate.compute().round(2)
    array([2.16, 8.67])
    """

    _placement: AlongAxes

    def __init__(self, array: Any, nan_policy: str, parameter: Floats, *setting: Any) -> None:
        from fastumed._dask.graphs import map_streams

        self._estimator, self._workers, self._grid, self._labels, self._placement = setting
        self._array, self._nan_policy, self._parameter = array, nan_policy, parameter
        self._computed: Fit | None = None
        self._blocks = map_streams(array, self._placement.axes, nan_policy, self._solver)

    def _solver(self, place: tuple[slice, ...]) -> Callable[[Layout], Solution]:
        parameter = self._parameter
        own = parameter.reshape(self._grid.shape)[place] if parameter.ndim else parameter
        return partial(solve_block, self._estimator, own)

    @property
    def _block_fits(self) -> Any:
        # Made once, so that fields share their tasks. functools' way holds a lock over a fork.
        if "_fits" not in vars(self):
            self._fits = self._blocks.mapped(partial(_block_fit, self._estimator))
        return self._fits

    def __getstate__(self) -> record.Record:
        arguments = self._array, self._nan_policy, self._parameter
        return record.setting_record(*self._setting()) | {"lazy": arguments, "fit": self._computed}

    def __setstate__(self, state: record.Record) -> None:
        setting = record.setting_of(state)
        LazyFit.__init__(self, *state["lazy"], *setting)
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
        shape, estimated = self._grid.shape, self._estimator.estimated
        estimate, dispersion = np.empty(shape), np.empty(shape if estimated else 0)
        cells = np.empty((*shape, 4), np.int64)
        unanswered = Unanswered()
        for (_, place), part in zip(self._blocks.places(), solutions, strict=True):
            block_shape = estimate[place].shape
            estimate[place] = part.estimate.reshape(block_shape)
            cells[place] = part.cells.get(0, part.cells.size).reshape(*block_shape, 4)
            if estimated:
                dispersion[place] = part.parameter.reshape(block_shape)
            unanswered.update(part.unanswered)
        store = CellStore(estimate.size, int(cells[..., 3].max(initial=0)))
        store.put(0, cells.reshape(-1, 4))
        parameter = dispersion.reshape(-1) if estimated else self._parameter
        return Solution(estimate.reshape(-1), parameter, store, unanswered)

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
        both = self._block_fits.mapped(
            partial(Fit._interval, confidence_level=level, method=method)
        )
        low, high = (
            self._labels.attach(both.array(itemgetter(end), float, self._placement), name)
            for end, name in enumerate(ConfidenceInterval._fields)
        )
        return ConfidenceInterval(low, high)

    def __repr__(self) -> str:
        return f"LazyFit({self._estimator.family!r}, shape={self._grid.shape})"
