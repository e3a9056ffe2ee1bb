"""Bias against efficiency: python -m studies.which_estimator [figure.png]"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib import pyplot

import fastumed as fu

RATES, LENGTH, SHARE = (0.05, 0.5, 5, 50), 200, 0.05


def fitted(method: Any, x: Any) -> Any:
    return fu.fit(x, axis=1, method=method).estimate


def sigma_clipped(x: Any) -> Any:
    """The mean, once no value kept lies over 3 standard deviations from it."""
    kept = np.ones(x.shape, bool)
    while True:
        options = {"axis": 1, "where": kept, "keepdims": True}
        mean = x.mean(**options)
        still = kept & (np.abs(x - mean) <= 3 * x.std(**options))
        if np.array_equal(still, kept):
            return mean[:, 0]
        kept = still


ESTIMATORS: dict[str, Callable[[Any], Any]] = {
    "umed": partial(fitted, "umed"),
    "reweighted": partial(fitted, "reweighted"),
    "quasi-likelihood": partial(fitted, "ql"),
    "MT": partial(fitted, "mt"),
    "Hampel(1)": partial(fitted, fu.Hampel(1)),
    "plain median": partial(np.median, axis=1),
    "3-sigma clipping": sigma_clipped,
    "mean": partial(np.mean, axis=1),
}


def measure(estimate: Callable[[Any], Any], rate: float) -> tuple[float, float, float]:
    """Efficiency on clean data; the worst bias, and the farthest outlier's, in deviations."""
    x = np.random.default_rng(0).poisson(rate, (20_000, LENGTH))
    efficiency = np.mean((x.mean(axis=1) - rate) ** 2) / np.mean((estimate(x) - rate) ** 2)
    x, biases = x[:2000], []
    near = np.rint(rate + np.sqrt(rate) * np.arange(-8, 12, 0.5))
    for outlier in np.unique(np.r_[np.maximum(near, 0), 1:6, 20 * rate + 50]):
        x[:, : round(SHARE * LENGTH)] = outlier
        biases.append(abs(estimate(x).mean() - rate))
    return efficiency, max(biases) / np.sqrt(rate), biases[-1] / np.sqrt(rate)


def main() -> None:
    figure, axes = pyplot.subplots(
        1, 4, figsize=(10, 3.9), sharex=True, sharey=True, layout="constrained"
    )
    print(
        "| estimator | " + " | ".join(f"rate {rate}" for rate in RATES) + " |\n" + "|---" * 5 + "|"
    )
    for (name, estimate), marker in zip(ESTIMATORS.items(), "o*s^DvPX", strict=True):
        points = [measure(estimate, rate) for rate in RATES]
        print(
            f"| {name} | " + " | ".join("{:.2f}, {:.2f}, {:.2f}".format(*p) for p in points) + " |"
        )
        for ax, rate, point in zip(axes, RATES, points, strict=True):
            ax.semilogy(
                *point[:2], marker, ms=13 if marker in "o*" else 7, mfc="none", mew=1.6, label=name
            )
            ax.set(title=f"rate {rate}", xlabel="efficiency", xlim=(-0.05, 1.08))
            ax.grid(True, alpha=0.3)
    axes[0].set_ylabel("worst bias, in standard deviations")
    figure.legend(
        *axes[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=8,
        frameon=False,
        fontsize="small",
    )
    if len(sys.argv) > 1:
        figure.savefig(sys.argv[1], dpi=100)


if __name__ == "__main__":
    main()
