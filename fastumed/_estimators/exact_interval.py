"""The interval that inverts the distribution of umed."""

from functools import partial

import numpy as np

from fastumed._estimators.solution import Solution
from fastumed._families.crossing import find_crossings
from fastumed._families.model import Model
from fastumed._kernels.counting.cells import split_umeds
from fastumed._kernels.estimators.trinomial import chances
from fastumed._streams.cells import N
from fastumed._streams.distinct import map_distinct
from fastumed._util.threads import Runner
from fastumed._util.types import Array, Cells, Floats, Integers

_LONGEST_EXACT = 10**12  # values, as the cost grows with the root of their number
# A block has this much work, in roots of a stream's length, so that Ctrl-C is soon heard.
_WORK_IN_BLOCK, _MOST_IN_BLOCK = 2e5, 4096
_NUDGE = 1e-3  # in standard errors, which finds what one of them is on the line
_OVERSHOOT = 1.3  # of the normal interval, so that the first step mostly brackets the end


def exact_interval(solution: Solution, model: Model, level: float, runner: Runner) -> Floats:
    """The low ends and the high ends. Streams with the same cell are solved once."""
    result = np.full((2, solution.cells.size), np.nan)
    for place, cells in solution.cells.batches():
        theta, parameter = solution.solve(place)[:2]
        answered = np.flatnonzero(~np.isnan(theta))
        longest = int(cells[answered, N].max(initial=1))
        if longest > _LONGEST_EXACT:
            raise ValueError(
                f"the exact interval is offered up to n = 10**12, but a stream has {longest:,} "
                "values; method='asymptotic' is as good at that size"
            )
        if answered.size:
            columns = [*cells[answered].T, theta[answered], parameter[answered]]
            block = min(int(_WORK_IN_BLOCK / longest**0.5) + 1, _MOST_IN_BLOCK)
            ends = map_distinct(partial(_exact_ends, model, level), columns, runner, block)
            result[:, place][:, answered] = ends.T
    return result


def _exact_ends(
    model: Model,
    level: float,
    k: Integers,
    below: Integers,
    equal: Integers,
    n: Integers,
    theta: Floats,
    parameter: Floats,
) -> Floats:
    """The two thetas at which a cell as extreme as the observed one has the tail's chance."""
    from scipy.special import ndtri

    cells: Cells = np.column_stack([k, below, equal, n])
    value, offset = split_umeds(cells)
    z = -ndtri((1 - level) / 2)
    start = model.to_line(theta)
    with np.errstate(all="ignore"):
        stderr = np.sqrt(model.variance(value, offset, theta, parameter) / n)
        nudged = np.abs(model.to_line(theta + _NUDGE * stderr) - start)
        step = _OVERSHOOT * (z + 0.5) * nudged * (1 / _NUDGE)
    # An estimate at an end of its range starts from the middle of the line.
    inside = np.isfinite(start)
    step = np.where(inside & (step > 0), np.minimum(step, 1), np.where(inside, 1e-9, 1))
    start = np.where(inside, start, 0)

    # On the scale of z-scores the chance is nearly straight, and its root comes quickly.
    def excess(strict: bool, line: Floats, which: Array) -> Floats:
        mass = model.mass(value[which], model.from_line(line), parameter[which])
        chance = chances(cells[which], *mass, strict)
        return ndtri(np.clip(chance, 1e-300, 1 - 2.0**-53)) + (-z if strict else z)

    lines = [find_crossings(partial(excess, strict), start, step)[0] for strict in (True, False)]
    ends = model.from_line(np.column_stack(lines))
    return ends if model.grows else ends[:, ::-1]
