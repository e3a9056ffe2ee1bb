"""The outward fit in simulation: python -m studies.dispersion

False alarms are the true model's chance of passing a threshold at 1e-4, averaged over the fits,
and are given in 10,000.
"""

from typing import Any

import numpy as np
from scipy import stats

import fastumed as fu
from studies.calibration import covered, draw, table

ALPHA, FITS, LENGTHS = 1e-4, 20_000, (8, 20, 60, 250)
MODELS = [(0.02, 1), (0.5, 1), (10, 0), (10, 0.2), (10, 1), (1000, 1), (0.5, 5), (10, 5)]
RATIOS = [(0.001, 0), (0.001, 0.001), (0.02, 0.02), (0.5, 0.05), (0.98, 0.02), (0.999, 0.001)]
NB = "negative-binomial"


def negative_binomial(mean: Any, dispersion: float) -> Any:
    if dispersion == 0:
        return stats.poisson(mean)
    return stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))


def beta_binomial(trials: Any, chance: float, correlation: float) -> Any:
    if correlation == 0:
        return stats.binom(trials, chance)
    weight = 1 / correlation - 1
    return stats.betabinom(trials, chance * weight, (1 - chance) * weight)


def false_alarms(result: fu.Fit, model: Any, exposure: Any = None) -> list[float]:
    """Return the false alarms over the upper threshold, and those under the lower one."""
    high, times = np.unique(result.thresholds(ALPHA, exposure=exposure).high, return_counts=True)
    over = np.average(model.sf(high), weights=times)
    low, times = np.unique(
        result.thresholds(ALPHA, "less", exposure=exposure).low, return_counts=True
    )
    return [over / ALPHA, np.average(model.cdf(low - 1), weights=times) / ALPHA]


def efficiency(mean: float, dispersion: float, n: int, fits: int = FITS) -> float:
    """Return the mean's squared error over the fit's."""
    x = draw(mean, dispersion, (n, fits))
    return float(np.mean((x.mean(0) - mean) ** 2) / np.mean((fu.fit(x, NB).estimate - mean) ** 2))


def exposed(mean: float, dispersion: float, n: int, fits: int = FITS) -> tuple[fu.Fit, float]:
    """Return a fit with log-normal exposures, and its efficiency beside maximum likelihood's."""
    exposure = np.random.default_rng(1).lognormal(0, 1, (n, fits))
    x = draw(mean * exposure, dispersion, exposure.shape)
    result = fu.fit(x, NB, exposure=exposure)
    best = fu.fit(x, fu.NegativeBinomial(dispersion), exposure=exposure, method="mle").estimate
    return result, float(np.mean((best - mean) ** 2) / np.mean((result.estimate - mean) ** 2))


def ratio_fit(chance: float, correlation: float, n: int, fits: int = FITS) -> fu.Fit:
    """Return a fit of streams with log-normal trials, of about 1,000."""
    rng = np.random.default_rng(0)
    trials = np.ceil(rng.lognormal(np.log(1000), 0.5, (n, fits))).astype(np.int64)
    x = beta_binomial(trials, chance, correlation).rvs(random_state=rng)
    return fu.fit(x, "beta-binomial", exposure=trials)


def worst_bias(mean: float, dispersion: float, share: float, n: int = 200) -> float:
    """Return the bias in standard deviations, for outliers that all lie at the worst value."""
    x, deviation = draw(mean, dispersion, (n, 200)), np.sqrt(mean + dispersion * mean**2)
    biases = []
    for value in np.unique(np.rint(np.r_[0, mean + deviation * np.geomspace(1, 200, 60)])):
        x[: round(share * n)] = value
        biases.append(abs(np.median(fu.fit(x, NB).estimate) - mean) / deviation)
    return max(biases)


def breakdown(mean: float, dispersion: float, n: int) -> float:
    """Return the least share of far outliers that carries away over half of the estimates."""
    x = draw(mean, dispersion, (n, 400))
    far = np.random.default_rng(0).integers(1, 10, x.shape) * int(10_000 * (mean + 1))
    for count in range(1, n):
        x[:count] = far[:count]
        if np.median(fu.fit(x, NB).estimate) > 100 * (mean + 1):
            break
    return count / n


def pair(figures: list[float]) -> str:
    return " / ".join(f"{figure:.1f}" for figure in figures)


def main() -> None:
    lengths, names = [f"n = {n}" for n in LENGTHS], {m: f"{m[0]:,}, {m[1]}" for m in MODELS}
    fits = {model: [fu.fit(draw(*model, (n, FITS)), NB) for n in LENGTHS] for model in MODELS}
    rows = {names[m]: [f"{efficiency(*m, n):.2f}" for n in LENGTHS] for m in MODELS}
    table("efficiency", lengths, rows)
    rows = {
        names[m]: [pair(false_alarms(fit, negative_binomial(*m))) for fit in fits[m]]
        for m in MODELS
    }
    table("false alarms, high / low", lengths, rows)
    table("coverage", lengths, {names[m]: [covered(fit, m[0]) for fit in fits[m]] for m in MODELS})

    rows = {}
    for model in MODELS:
        result, share = exposed(*model, 60)
        rows[names[model]] = [
            f"{share:.2f}",
            covered(result, model[0]),
            *(
                pair(false_alarms(result, negative_binomial(model[0] * e, model[1]), e))
                for e in (1, 10)
            ),
        ]
    table("exposure, n = 60", ["efficiency", "coverage", "false alarms at 1", "at 10"], rows)

    rows = {}
    for ratio in RATIOS:
        found = [ratio_fit(*ratio, n, FITS // 4) for n in LENGTHS[1:]]
        alarms = [pair(false_alarms(fit, beta_binomial(1000, *ratio), 1000)) for fit in found]
        rows[f"{ratio[0]}, {ratio[1]}"] = [*alarms, covered(found[1], ratio[0])]
    table("probability, correlation", [*lengths[1:], "coverage at 60"], rows)

    rows = {
        names[m]: [
            *(f"{worst_bias(*m, share):.2f}" for share in (0.01, 0.05, 0.1)),
            *(f"{breakdown(*m, n):.0%}" for n in (20, 200)),
        ]
        for m in MODELS[:6]
    }
    table("model", ["bias at 1%", "5%", "10%", "breakdown at n = 20", "200"], rows)


if __name__ == "__main__":
    main()
