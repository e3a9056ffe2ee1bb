"""The result of a fit of a Dask array."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import accumulate, pairwise
from operator import itemgetter
from typing import Any, Literal

import numpy as np

from fastumed import _inference
from fastumed._arguments import as_probability
from fastumed._cells import CellStore
from fastumed._estimation import Solution
from fastumed._inputs.labels import Labels
from fastumed._layouts.base import Grid
from fastumed._placement import AlongAxes, EndToEnd
from fastumed._result import ConfidenceInterval, Fit, Recipe
from fastumed._typing import Array, Floats
from fastumed._unanswered import Unanswered


class Blocks:
    """A delayed task for each block of streams, in C order."""

    def __init__(self, chunks: tuple[tuple[int, ...], ...]) -> None:
        self.chunks = chunks
        self.shape = tuple(map(sum, chunks))
        self.tasks: list[Any] = []

    def places(self) -> Iterator[tuple[tuple[int, ...], tuple[slice, ...]]]:
        slices = [[slice(*ends) for ends in pairwise([0, *accumulate(c)])] for c in self.chunks]
        for index in np.ndindex(*map(len, self.chunks)):
            yield index, tuple(along[i] for along, i in zip(slices, index, strict=True))

    def mapped(self, function: Callable[[Any], Any]) -> "Blocks":
        from dask import delayed

        blocks = Blocks(self.chunks)
        blocks.tasks = [delayed(function)(task) for task in self.tasks]
        return blocks

    def array(self, read: Callable[[Any], Array], dtype: type, placement: AlongAxes) -> Any:
        """A Dask array of what `read` takes from each task's result."""
        import dask.array as da
        from dask import delayed

        pieces = np.empty(tuple(map(len, self.chunks)), object)
        for (index, place), task in zip(self.places(), self.tasks, strict=True):
            shape = tuple(along.stop - along.start for along in place)
            pieces[index] = da.from_delayed(delayed(_reshaped)(read, task, shape), shape, dtype)
        array = da.block(pieces.tolist())
        return da.expand_dims(array, placement.axes) if placement.keepdims else array


def _reshaped(read: Callable[[Any], Array], value: Any, shape: tuple[int, ...]) -> Array:
    return read(value).reshape(shape)


def _block_fit(recipe: Recipe, solution: Solution) -> Fit:
    solution.unanswered.warn(solution.cells.size)
    grid = Grid((solution.cells.size,))
    return Fit(solution, recipe._replace(workers=1), grid, Labels(), EndToEnd())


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

    def __init__(
        self,
        blocks: Blocks,
        parameter: Floats,
        recipe: Recipe,
        labels: Labels,
        placement: AlongAxes,
    ) -> None:
        self._blocks = blocks
        self._block_fits = blocks.mapped(partial(_block_fit, recipe))
        self._parameter = parameter
        self._recipe = recipe
        self._grid = Grid(blocks.shape)
        self._labels = labels
        self._placement = placement
        self._computed: Fit | None = None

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
            self._computed = Fit(solution, self._recipe, self._grid, self._labels, self._placement)
        return self._computed

    def _gather(self, solutions: tuple[Solution, ...]) -> Solution:
        shape, estimated = self._grid.shape, self._recipe.family._estimates_dispersion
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
        _inference.is_exact(method, self._recipe.family, self._recipe.method)
        both = self._block_fits.mapped(
            partial(Fit._interval, confidence_level=level, method=method)
        )
        low, high = (
            self._labels.attach(both.array(itemgetter(end), float, self._placement), name)
            for end, name in enumerate(ConfidenceInterval._fields)
        )
        return ConfidenceInterval(low, high)

    def __repr__(self) -> str:
        return f"LazyFit({self._recipe.family!r}, shape={self._grid.shape})"
