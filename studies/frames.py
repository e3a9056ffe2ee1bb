"""Errors in stacking the benchmark's 50 frames: python -m studies.frames

Each figure is the root mean squared error over that of the mean of frames without cosmic rays.
"""

from itertools import pairwise

import numpy as np
from astropy.stats import sigma_clipped_stats

import fastumed as fu
from benchmarks.data import frames
from studies.calibration import table

EDGES = 0.05, 0.5, 5, 100


def main() -> None:
    x, rates = frames()
    estimates = {
        "reweighted": fu.fit(x, method="reweighted").estimate,
        "umed": fu.fit(x).estimate,
        "astropy's sigma clipping": sigma_clipped_stats(x, axis=0)[0],
        "median": np.median(x, axis=0),
    }
    bands = [(low <= rates) & (rates < high) for low, high in pairwise(EDGES)]
    squares = {name: (found - rates) ** 2 * len(x) / rates for name, found in estimates.items()}
    rows = {
        name: [f"{errors[band].mean() ** 0.5:.2f}" for band in bands]
        for name, errors in squares.items()
    }
    table("photons a frame", [f"{low} to {high}" for low, high in pairwise(EDGES)], rows)


if __name__ == "__main__":
    main()
