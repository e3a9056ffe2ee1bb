"""Whether platforms agree on one set of inputs.

python -m tools.fixed_answers <file.npz> writes this platform's answers, and
python -m tools.fixed_answers --compare <file.npz> ... holds several files to the first.
"""

import sys
from typing import Any

import numpy as np

import fastumed as fu

TOLERANCE = 1e-12


def inputs() -> tuple[Any, Any]:
    """Return data made with integers alone, as other random numbers differ between platforms."""
    draws = np.random.PCG64(0).random_raw((4, 300, 70)).astype(np.int64) >> 20 & 0xFFFFF
    levels = np.arange(1, 71) ** 3 // 20 + 1
    x = (draws[0] % levels + draws[1] % (levels + 1)) * np.where(draws[2] % 97, 1, 25)
    return x, 1 + draws[3] % 24 / 8


def answers() -> dict[str, Any]:
    x, exposure = inputs()
    trials = (x + 50 * exposure * 8).astype(np.int64)
    wide, shared = "negative-binomial", fu.NegativeBinomial("shared")
    fits = {
        "poisson": (fu.fit(x, "poisson"), None),
        "quasi-likelihood": (fu.fit(x, "poisson", method="ql"), None),
        "reweighted": (fu.fit(x, "geometric", method="reweighted"), None),
        "dispersion": (fu.fit(x, wide), None),
        "shared": (fu.fit(x, shared), None),
        "exposure": (fu.fit(x, "poisson", exposure=exposure), exposure),
        "exposure and dispersion": (fu.fit(x, wide, exposure=exposure), exposure),
        "trials": (fu.fit(x, "binomial", exposure=trials), trials),
        "trials and correlation": (fu.fit(x, "beta-binomial", exposure=trials), trials),
        "rolling": (fu.fit_rolling(x, 30, "poisson"), None),
        "seasonal": (fu.fit_seasonal(x, 12, wide, cycles=8), None),
    }
    found = {}
    for name, (result, its_exposure) in fits.items():
        found[f"{name}: flags"] = result.outliers(x, 1e-3, "two-sided", exposure=its_exposure)
        found[f"{name}: estimates"] = result.estimate
    monitor = fu.Monitor("1h")
    incidents = monitor.update(x, exposure=exposure, library="numpy")
    found["monitor: incidents"] = np.c_[incidents.stream, incidents.start]
    found["monitor: estimates"] = np.r_[incidents.score, monitor.expected()]
    return found


def compare(paths: list[str]) -> None:
    first, *others = map(np.load, paths)
    for path, other in zip(paths[1:], others, strict=True):
        worst = 0.0
        for name, expected in first.items():
            if expected.dtype.kind != "f":
                np.testing.assert_array_equal(other[name], expected, f"{path}: {name}")
                continue
            np.testing.assert_allclose(other[name], expected, TOLERANCE, err_msg=f"{path}: {name}")
            worst = max(worst, np.nanmax(np.abs(other[name] - expected) / (expected + 1e-300)))
        print(f"{path} has the flags of {paths[0]}, and its estimates to {worst:.0e}")


if __name__ == "__main__":
    if sys.argv[1] == "--compare":
        compare(sys.argv[2:])
    else:
        np.savez(sys.argv[1], **answers())
