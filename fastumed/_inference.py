"""Standard errors and confidence intervals, from a fit's cells."""

from functools import partial

import numpy as np

from fastumed._arguments import check_choice
from fastumed._distinct import map_distinct
from fastumed._estimation import Solution, share
from fastumed._families.base import Family
from fastumed._families.crossing import find_crossings
from fastumed._kernels.cells import split_umeds
from fastumed._kernels.trinomial import chances
from fastumed._methods import Method
from fastumed._threads import Runner
from fastumed._typing import Array, Cells, Floats, Integers

_LONGEST_EXACT = 10**12


def standard_errors(
    solution: Solution, family: Family, method: Method | None, runner: Runner
) -> Floats:
    result = np.empty(solution.cells.size)
    for place, cells in solution.cells.batches():
        theta, parameter = solution.estimate[place], share(solution.parameter, place, len(cells))
        if method is not None:
            variance = theta / map_distinct(method._performance, [theta], runner)[:, 0]
        elif family._estimates_dispersion:
            variance = map_distinct(partial(_joint_variance, family), [theta, parameter], runner)
        else:
            columns = [*split_umeds(cells), theta, parameter]
            variance = map_distinct(family._variance, columns, runner, 8192)
        result[place] = np.sqrt(variance / np.maximum(cells[:, 3], 1))
    return result


def _joint_variance(family: Family, mean: Floats, dispersion: Floats) -> Floats:
    """The mean's asymptotic variance when the dispersion is estimated too.

    The fit matches three uniform quantiles, so this is the delta method on them.
    """
    zeros = family._mass(0, mean, dispersion).at
    upper = np.minimum(np.maximum(0.75, (1 + zeros) / 2), 1 - 2.0**-53)
    levels = np.stack(np.broadcast_arrays(0.25, 0.5, upper))
    k, offset, (below, at, _) = family._cell(levels, mean, dispersion)
    weight = offset + 0.5

    def matched(dispersion: Floats) -> Floats:
        mass = family._mass(k, mean, dispersion)
        return (weight - 1) * mass.at - mass.above

    with np.errstate(all="ignore"):
        step = 1e-5 * (dispersion + 1 / np.maximum(mean, 1))
        by_dispersion = (matched(dispersion + step) - matched(dispersion)) / step / at
        by_mean = family._slope(k, offset, mean, dispersion) / at
        spread_by_dispersion = by_dispersion[2] - by_dispersion[0]
        determinant = by_mean[1] * spread_by_dispersion - by_dispersion[1] * (
            by_mean[2] - by_mean[0]
        )
        gradient = np.stack([by_dispersion[1], spread_by_dispersion, -by_dispersion[1]])
        gradient /= determinant * at
        variance = np.zeros(len(mean))
        for i in range(3):
            for j in range(i, 3):
                joint = np.where(k[i] < k[j], levels[i], below[i] + weight[i] * weight[j] * at[i])
                covariance = joint - levels[i] * levels[j]
                variance += (1 if i == j else 2) * gradient[i] * gradient[j] * covariance
    return np.where(mean == 0, 0.0, variance)


def is_exact(kind: str | None, family: Family, method: Method | None) -> bool:
    """Whether to give the exact interval, when this kind is asked for."""
    exists = method is None and not family._estimates_dispersion
    if kind is None:
        return exists
    check_choice("method", kind, ("exact", "asymptotic"))
    if kind == "exact" and not exists:
        reason = f"method={method!r} does not use" if method else "an estimated dispersion blurs"
        raise ValueError(
            "there is no exact interval here: it inverts the distribution of umed, which "
            f"{reason}. Use method='asymptotic', or fit a fully given family with method='umed'."
        )
    return kind == "exact"


def asymptotic_interval(estimate: Floats, stderr: Floats, family: Family, level: float) -> Floats:
    from scipy.special import ndtri

    margin = -ndtri((1 - level) / 2) * stderr
    return np.clip([estimate - margin, estimate + margin], *family._bounds)


def exact_interval(solution: Solution, family: Family, level: float, runner: Runner) -> Floats:
    result = np.full((2, solution.cells.size), np.nan)
    for place, cells in solution.cells.batches():
        theta, parameter = solution.estimate[place], share(solution.parameter, place, len(cells))
        answered = np.flatnonzero(~np.isnan(theta))
        longest = int(cells[answered, 3].max(initial=1))
        if longest > _LONGEST_EXACT:
            raise ValueError(
                f"the exact interval is offered up to n = 10**12, but a stream has {longest:,} "
                "values; method='asymptotic' is as good at that size"
            )
        if answered.size:
            columns = [*cells[answered].T, theta[answered], parameter[answered]]
            block = min(int(2e5 / longest**0.5) + 1, 4096)
            ends = map_distinct(partial(_exact_ends, family, level), columns, runner, block)
            result[:, place][:, answered] = ends.T
    return result


def _exact_ends(
    family: Family,
    level: float,
    k: Integers,
    below: Integers,
    equal: Integers,
    n: Integers,
    theta: Floats,
    parameter: Floats,
) -> Floats:
    from scipy.special import ndtri

    cells: Cells = np.column_stack([k, below, equal, n])
    value, offset = split_umeds(cells)
    z = -ndtri((1 - level) / 2)
    start = family._to_line(theta)
    with np.errstate(all="ignore"):
        stderr = np.sqrt(family._variance(value, offset, theta, parameter) / n)
        step = 1.3 * (z + 0.5) * np.abs(family._to_line(theta + 1e-3 * stderr) - start) * 1e3
    inside = np.isfinite(start)
    step = np.where(inside & (step > 0), np.minimum(step, 1), np.where(inside, 1e-9, 1))
    start = np.where(inside, start, 0)

    # On the scale of z-scores the chance is nearly straight, and its root comes quickly.
    def excess(strict: bool, line: Floats, which: Array) -> Floats:
        mass = family._mass(value[which], family._from_line(line), parameter[which])
        chance = chances(cells[which], *mass, strict)
        return ndtri(np.clip(chance, 1e-300, 1 - 2.0**-53)) + (-z if strict else z)

    lines = [find_crossings(partial(excess, strict), start, step)[0] for strict in (True, False)]
    ends = family._from_line(np.column_stack(lines))
    return ends if family._grows else ends[:, ::-1]
