"""The greatest bias under contamination at one count."""

from functools import partial

import numpy as np

from fastumed._counts import Counts
from fastumed._families.base import Family
from fastumed._families.poisson import Poisson
from fastumed._kernels.statistics import tally_cells
from fastumed._layouts.frequencies import Frequencies
from fastumed._methods import MT, Mean, Method
from fastumed._threads import Runner
from fastumed._typing import Floats

_SAMPLE_SIZE = 2.0**52  # frequencies in this total stand for probabilities


def umed_bias(family: Family, theta: Floats, share: Floats, parameter: Floats) -> Floats:
    """umed is monotone, so the worst outliers lie at an end of the support."""
    k, offset, _ = family._cell(0.5 / (1 - share), theta, parameter)
    raised = family._solve(k, offset, parameter)
    # Past the last count of a bounded family, the outliers join its cell.
    below, at, above = family._mass(k, theta, parameter)
    with np.errstate(all="ignore"):
        joined = -(1 - share) * below / (2 * ((1 - share) * at + share))
    ends = (above == 0) & np.isfinite(family._bounds).all()
    raised = np.where(ends, family._solve(k, joined, parameter), raised)

    k, offset, (_, at, above) = family._cell((0.5 - share) / (1 - share), theta, parameter)
    with np.errstate(all="ignore"):
        joined = (1 - share) * above / (2 * ((1 - share) * at + share))
    lowered = family._solve(k, np.where(k == family._lowest(theta), joined, offset), parameter)
    bias = np.maximum(np.abs(raised - theta), np.abs(lowered - theta))
    return np.where((share == 0) & ~np.isnan(theta), 0.0, bias)


def method_bias(method: Method, theta: Floats, share: Floats) -> Floats:
    return np.vectorize(partial(_one_bias, method), otypes=[float])(theta, share)


def _one_bias(method: Method, rate: float, share: float) -> float:
    if np.isnan(rate) or share == 0:
        return rate * 0
    if isinstance(method, Mean):
        return np.inf
    if rate > 1e12:
        raise ValueError(f"theta must be at most 1e12 for this method's bias, not {rate}")
    reach = 9 * np.sqrt(rate) + 30
    # A wide model is sampled at even steps.
    support = np.arange(max(int(rate - reach), 0), rate + reach, int(reach / 1000) + 1)
    chances = Poisson()._mass(support, rate, 0).at
    outliers = np.array([0, 2.0**62])
    if isinstance(method, MT):  # it redescends, so the worst outlier lies nearby
        roots = np.sqrt(rate) + np.linspace(-1.5, 1.5, 1201) * method.c
        outliers = np.unique(np.rint(np.maximum(roots, 0) ** 2))
    clean = np.tile(chances * ((1 - share) / chances.sum()), (len(outliers), 1))
    table = np.rint(np.hstack([clean, share * np.eye(len(outliers))]) * _SAMPLE_SIZE)
    layout = Frequencies(Counts(table), 1, np.r_[support, outliers].astype(np.uint64), "raise")
    tally = layout.tally((0, len(outliers)), Runner(1))
    estimates = method._rates(tally, tally_cells(tally))
    # An estimate that follows the farthest outlier has broken down.
    return np.inf if estimates.max() > 2.0**50 else float(np.abs(estimates - rate).max())
