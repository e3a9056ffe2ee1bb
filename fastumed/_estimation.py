"""From a layout to estimates: where layouts, families and methods meet."""

from collections import defaultdict
from threading import get_ident
from typing import NamedTuple

import numpy as np

from fastumed._cells import BATCH, CellStore
from fastumed._distinct import map_distinct
from fastumed._families.base import Family
from fastumed._kernels.cells import split_umeds
from fastumed._kernels.dispersion import fit_dispersions
from fastumed._kernels.models import load_special_functions
from fastumed._kernels.solver import Memo
from fastumed._kernels.statistics import tally_cells
from fastumed._layouts.base import Grid, Layout
from fastumed._methods import Method
from fastumed._threads import Runner, spans
from fastumed._typing import Cells, Floats, Integers, Packed, Span
from fastumed._unanswered import Unanswered


class Solution(NamedTuple):
    """Flat arrays, in the order of the layout's grid."""

    estimate: Floats
    parameter: Floats  # the family's; one number, or one for each stream
    cells: CellStore
    unanswered: Unanswered


def share(parameter: Floats, place: slice | Integers, size: int) -> Floats:
    """The parameter of each of `size` streams at `place`."""
    return parameter[place] if parameter.ndim else np.broadcast_to(parameter, size)


def stream_parameter(family: Family, grid: Grid, kept_shape: tuple[int, ...]) -> Floats:
    """The family's parameter, broadcast to the result's shape and flattened."""
    parameter = family._parameter
    if not parameter.ndim:
        return parameter
    # The last is for a polars result, which is a table of one row.
    for shape in (grid.shape, kept_shape, (1, *grid.shape) if grid.shape else ()):
        try:
            return grid.flatten(np.broadcast_to(parameter, shape).reshape(grid.shape))
        except ValueError:
            continue
    raise ValueError(
        f"{family._parameter_name} has shape {parameter.shape}, which does not broadcast to "
        f"the streams' shape {grid.shape}"
    )


def solve(
    layout: Layout, family: Family, parameter: Floats, method: Method | None, runner: Runner
) -> Solution:
    if family._estimates_dispersion:
        parameter = np.empty(layout.size)
    cells = CellStore(layout.size, layout.longest)
    solution = Solution(np.empty(layout.size), parameter, cells, Unanswered())
    if method is not None:
        _solve_by_method(layout, method, solution, runner)
    elif family._estimates_dispersion:
        _solve_with_dispersion(layout, solution, runner)
    else:
        _solve_by_umed(layout, family, solution, runner)
    return solution


def _solve_by_umed(layout: Layout, family: Family, solution: Solution, runner: Runner) -> None:
    estimate, parameter, store, unanswered = solution
    memos: dict[int, Memo] = defaultdict(Memo)

    def count_and_invert(span: Span) -> Span | None:
        cells: Cells | Packed | None = store.room(span)
        if not (isinstance(cells, tuple) and layout.pack_cells(span, cells)):
            cells = store.put(span[0], layout.cells(span, runner))
        memo = memos[get_ident()] if layout.size > BATCH else None
        return span if family._invert_quickly(cells, estimate[slice(*span)], memo) else None

    # What is left may be costly, so it waits until its distinct cells are known.
    for start, stop in _joined(layout.run(count_and_invert, runner, tallied=False)):
        places = start + np.flatnonzero(np.isnan(estimate[start:stop]))
        cells = store.take(places)
        unanswered.add_cells(cells)
        left = np.flatnonzero(cells[:, 2])
        if left.size:
            columns = [*split_umeds(cells[left]), share(parameter, places[left], left.size)]
            solved = estimate[places[left]] = map_distinct(family._solve, columns, runner)
            unanswered["with a umed beyond the family's range"] += int(np.isnan(solved).sum())


def _joined(blocks: list[Span | None]) -> list[Span]:
    joined: list[Span] = []
    for start, stop in filter(None, blocks):
        if joined and joined[-1][1] == start and stop - joined[-1][0] <= BATCH:
            start = joined.pop()[0]
        joined.append((start, stop))
    return joined


def _solve_with_dispersion(layout: Layout, solution: Solution, runner: Runner) -> None:
    mean, dispersion, store, unanswered = solution

    def count(span: Span) -> None:
        cells, spreads = layout.cells_and_spreads(span, runner)
        store.put(span[0], cells)
        # The outputs hold each spread and its level until they are solved.
        mean[slice(*span)], dispersion[slice(*span)] = spreads.T

    layout.run(count, runner, tallied=True)
    load_special_functions()
    for place, cells in store.batches():
        columns = [*split_umeds(cells), mean[place], dispersion[place]]
        mean[place], dispersion[place] = map_distinct(fit_dispersions, columns, runner, 256).T
        unanswered.add_cells(cells)
        unanswered["too widely spread for a negative binomial"] += int(
            np.count_nonzero(np.isnan(mean[place]) & (cells[:, 2] > 0))
        )


def _solve_by_method(layout: Layout, method: Method, solution: Solution, runner: Runner) -> None:
    estimate, _, store, unanswered = solution

    def count_and_solve(span: Span) -> None:
        tally = layout.tally(span, runner)
        cells = tally_cells(tally)
        store.put(span[0], cells)
        estimate[slice(*span)] = method._rates(tally, cells)

    layout.run(count_and_solve, runner, tallied=True)
    for start, stop in spans(layout.size, BATCH):
        unsolved = np.isnan(estimate[start:stop])
        if unsolved.any():
            cells = store.get(start, stop)
            unanswered.add_cells(cells)
            unanswered["with values too large for this method"] += int(
                np.count_nonzero(cells[unsolved, 2])
            )
