"""Whether the bounds behind flags hold the fits: python -m studies.bounds [seeds]

Each seed makes 16 rough streams of each family, and some of their windows are solved in full.
"""

import sys
import warnings
from typing import Any

import numpy as np

from fastumed._kernels.models.solver import median_factors
from studies.calibration import table
from tests.results.test_bounds import BOUNDED, ESTIMATED, FITS, rough, wrongly_passed

SOLVED = 60  # windows of each fit
WINDOWS = 64, 100  # of the outward fits


def windows_and_misses(kind: str, family: Any, seed: int) -> tuple[int, int]:
    x, exposure = rough(family, seed, (150, 16))
    solution = FITS[kind](x, family, exposure=exposure)._solution
    windows = np.sort(np.random.default_rng(seed).choice(x.size, SOLVED, replace=False))
    bounds, (theta, a, *_) = solution.bounds(windows), solution.solve(windows)
    a = a * (family != "binomial")
    misses = (bounds.narrow > a) | (a > bounds.wide)
    misses |= bounds.lowest > theta * median_factors(bounds.narrow)[:, 1]
    misses |= theta * median_factors(a)[:, 0] > bounds.highest
    known = ~np.isnan(theta)
    return known.sum(), misses[known].sum()


def main() -> None:
    warnings.simplefilter("ignore", RuntimeWarning)
    seeds, kinds = range(int(sys.argv[1]) if sys.argv[1:] else 300), ["window of 60", "cycles"]
    rows = {
        str(family): [
            "{1:,} of {0:,}".format(
                *np.sum([windows_and_misses(kind, family, s) for s in seeds], 0)
            )
            for kind in kinds
        ]
        for family in BOUNDED
    }
    table("fits outside their bounds", kinds, rows)
    rows = {
        str(family): [
            "{1:,} of {0:,}".format(
                *np.sum([wrongly_passed(*rough(family, s), window, family) for s in seeds[::10]], 0)
            )
            for window in WINDOWS
        ]
        for family in (ESTIMATED, "beta-binomial")
    }
    table("values just past a threshold that are passed", WINDOWS, rows)


if __name__ == "__main__":
    main()
