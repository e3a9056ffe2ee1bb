"""How often clean values are flagged at 1e-4: python -m studies.false_alarms

Each figure is the true model's chance of a value past a fit's threshold, averaged over fits.
"""

from typing import Any

import numpy as np
from scipy import stats

import fastumed as fu
from studies.calibration import draw, table
from studies.dispersion import negative_binomial

ALPHA, FITS, LENGTHS = 1e-4, 100_000, (8, 20, 60, 250)
RATES = (0.02, 0.1, 0.5, 2, 10, 1000)
MODELS = [(0.1, 1), (0.5, 1), (2, 1), (10, 0), (10, 0.2), (10, 1), (1000, 1), (0.5, 5), (10, 5)]


def measure(family: Any, mean: float, dispersion: float, n: int, fits: int = FITS) -> list[float]:
    """False alarms in 10,000, plug-in and predictive, and the predictive threshold's width."""
    result, model = (
        fu.fit(draw(mean, dispersion, (n, fits)), family),
        negative_binomial(mean, dispersion),
    )
    highs = [result.thresholds(ALPHA, predictive=predictive).high for predictive in (False, True)]
    width = np.median(highs[1] - mean) / (model.isf(ALPHA) - mean)
    return [*(1e4 * model.sf(high).mean() for high in highs), width]


def row(family: Any, mean: float, dispersion: float) -> list[str]:
    found = [measure(family, mean, dispersion, n) for n in LENGTHS]
    rates = [f"{plain:.1f} / {predictive:.1f}" for plain, predictive, _ in found]
    return [*rates, ", ".join(f"{width:.2f}" for *_, width in found)]


def with_exposure(rate: float) -> str:
    rng = np.random.default_rng(0)
    exposure, new = rng.lognormal(0, 1, (20, FITS)), rng.lognormal(0, 1, FITS)
    result = fu.fit(rng.poisson(rate * exposure), "poisson", exposure=exposure)
    high = result.thresholds(ALPHA, exposure=new).high
    return f"{1e4 * stats.poisson.sf(high, rate * new).mean():.1f}"


def seasonal(dispersion: float) -> str:
    """For the cycle after 8 of 48 slots, whose means run from 2 to 400."""
    means = np.tile(np.geomspace(2, 400, 48), 9)[:, None]
    x = draw(means, dispersion, (len(means), 4000))
    result = fu.fit_seasonal(x, 48, "negative-binomial", cycles=8)
    high = result.thresholds(ALPHA).high
    return f"{1e4 * negative_binomial(means[-48:], dispersion).sf(high[-48:]).mean():.1f}"


def main() -> None:
    heads = [*(f"n = {n}" for n in LENGTHS), "width"]
    table("Poisson rate", heads, {f"{rate:,}": row("poisson", rate, 0) for rate in RATES})
    rows = {f"{mean:,}, {a}": row("negative-binomial", mean, a) for mean, a in MODELS}
    table("mean, dispersion", heads, rows)
    table("rate", [f"{r:,}" for r in RATES], {"exposure": [with_exposure(r) for r in RATES]})
    dispersions = 0.02, 0.1, 0.3, 1, 2
    table("dispersion", dispersions, {"seasonal": [seasonal(a) for a in dispersions]})


if __name__ == "__main__":
    main()
