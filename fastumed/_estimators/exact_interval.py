"""The interval that inverts the distribution of umed."""

from functools import partial

import numpy as np

from fastumed._estimators.solution import Solution
from fastumed._families.compiled import CompiledModel
from fastumed._families.crossing import find_crossings
from fastumed._families.model import Model
from fastumed._kernels.counting.cells import split_umeds
from fastumed._kernels.models.tails import load_special_functions
from fastumed._streams.alike import number_alike
from fastumed._streams.cells import N
from fastumed._util.threads import Runner, spans
from fastumed._util.types import Array, Cells, Floats, Integers, Span, Streams

_LONGEST_EXACT = 10**12  # values, as the cost grows with the root of their number
# A block has this much work, in roots of a stream's length, so that Ctrl-C is soon heard.
_WORK_IN_BLOCK, _MOST_IN_BLOCK = 2e5, 4096
_LEAST_WORK = 4000  # in a block, beside which the setting up of its searches costs little
_WORDS_AT_ONCE = 2**20  # of the keys by which streams are compared, which bounds the memory
_COPIED_AT_ONCE = 2**16
_NUDGE = 1e-3  # in standard errors, which finds what one of them is on the line
_OVERSHOOT = 1.3  # of the normal interval, so that the first step mostly brackets the end


def exact_interval(solution: Solution, model: Model, level: float, runner: Runner) -> Floats:
    """Return the low ends and the high ends. Streams with the same cell are solved once."""
    load_special_functions()
    result, keys = np.empty((2, solution.cells.size)), partial(_keys, solution)
    for batch in spans(solution.cells.size, _WORDS_AT_ONCE // keys(slice(0, 0)).shape[1]):
        numbers, distinct = number_alike(keys, batch, runner)
        ends = _ends_of(solution, distinct, model, level, runner)
        fill = partial(_copy_ends, ends, numbers, result[:, slice(*batch)])
        runner.map(fill, spans(len(numbers), _COPIED_AT_ONCE))
    return result


def _copy_ends(ends: Floats, numbers: Integers, out: Floats, span: Span) -> None:
    for known, row in zip(ends, out, strict=True):
        known.take(numbers[slice(*span)], out=row[slice(*span)], mode="clip")  # which is unbuffered


def _keys(solution: Solution, streams: Streams) -> Array:
    """Return a row of words for each of some streams, which decides its interval."""
    words = solution.cells.words(streams)
    keys = solution.cells.take(streams).view(np.uint64) if words is None else words[:, None]
    if solution.parameter.ndim:
        return np.column_stack([keys, solution.parameter[streams].view(np.uint64)])
    return keys


def _ends_of(
    solution: Solution, streams: Integers, model: Model, level: float, runner: Runner
) -> Floats:
    theta, parameter = solution.solve(streams)[:2]
    cells, answered = solution.cells.take(streams), np.flatnonzero(~np.isnan(theta))
    longest = int(cells[answered, N].max(initial=1))
    if longest > _LONGEST_EXACT:
        raise ValueError(
            f"the exact interval is offered up to n = 10**12, but a stream has {longest:,} "
            "values; method='asymptotic' is as good at that size"
        )
    ends = np.full((2, len(streams)), np.nan)

    def fill(span: Span) -> None:
        rows = answered[slice(*span)]
        ends[:, rows] = _search(model, level, cells[rows], theta[rows], parameter[rows]).T

    block = min(int(_WORK_IN_BLOCK / longest**0.5) + 1, _MOST_IN_BLOCK)
    if isinstance(model, CompiledModel):  # SciPy's distributions cost too much for each call
        block = runner.block_size(len(answered), int(_LEAST_WORK / longest**0.5) + 1, block)
    runner.map(fill, spans(len(answered), block))
    return ends


def _search(model: Model, level: float, cells: Cells, theta: Floats, parameter: Floats) -> Floats:
    """Return the two thetas at which a cell as extreme as each of these has the tail's chance.

    A compiled family is searched in the kernel, without which the benchmark of exact intervals
    takes 10 times as long, and mostly holds the GIL.
    """
    from scipy.special import ndtri

    from fastumed._kernels.estimators.trinomial import chances, interval_ends  # imports SciPy

    z = -ndtri((1 - level) / 2)
    if isinstance(model, CompiledModel):
        return interval_ends(model.kernel, cells, theta, parameter, z)
    (value, offset), n = split_umeds(cells), cells[:, N]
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
