"""Times every combination that is offered: python -m benchmarks.every_combination

It crosses entry points, families, methods and exposure at low and high rates, and prints the
slowest flags and estimates as multiples of a plain median. Then it shows how the rows of
`combined.py` scale with the window, the size and the threads.
"""

import itertools
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import bottleneck as bn
import numpy as np

import fastumed as fu
from benchmarks import combined
from benchmarks.timing import best_times
from studies.calibration import table

NB = fu.NegativeBinomial
FAMILIES = [
    "poisson",
    NB(0.2),
    NB("shared"),
    NB(),
    "geometric",
    "zero-truncated-poisson",
    "binomial",
    "beta-binomial",
]
METHODS = ["umed", "reweighted", "mle", "ql", "mt", fu.Hampel(0.5)]
RATES = {"low": (0.01, 1), "high": (1, 1000)}
LIMIT = 50


def entries(x: Any, exposure: Any) -> Iterator[tuple[str, Any, Any, Any, dict[str, Any], Any]]:
    """A name, the fit, its values and exposure, more arguments for scoring, and the peer."""
    rates = combined.rates((x, exposure))
    median = partial(bn.median, rates, axis=0)
    yield "fit", fu.fit, x, exposure, {}, median
    flat, flat_exposure = x.ravel(), None if exposure is None else exposure.ravel()
    by = np.arange(x.size) % x.shape[1]
    yield "fit_groups", partial(_by_keys, by), flat, flat_exposure, {"by": by}, median
    yield "fit_seasonal", partial(_second, fu.fit_seasonal, 24), x, exposure, {}, median
    cycles = partial(_second, partial(fu.fit_seasonal, cycles=8), 24)
    yield (
        "fit_seasonal with cycles",
        cycles,
        x,
        exposure,
        {},
        partial(bn.move_median, rates, 8, axis=0),
    )
    few = (slice(None), slice(0, 12))  # as some methods read every window anew
    moving = partial(bn.move_median, rates[few].copy(), 288, axis=0)
    yield (
        "fit_rolling",
        partial(_second, fu.fit_rolling, 288),
        x[few].copy(),
        None if exposure is None else exposure[few].copy(),
        {},
        moving,
    )


def _by_keys(by: Any, x: Any, family: Any, **options: Any) -> Any:
    return fu.fit_groups(x, by, family, **options)


def _second(fit: Any, second: int, x: Any, family: Any, **options: Any) -> Any:
    return fit(x, second, family, **options)


def ratios(fit: Any, x: Any, exposure: Any, scoring: dict[str, Any], peer: Any) -> list[float]:
    """Of the flags and of the estimates."""
    calls = [
        lambda: fit(x).outliers(x, exposure=exposure, **scoring),
        lambda: fit(x).estimate,
    ]
    times = best_times(calls, 1)
    if max(times) < 0.2:
        times = np.minimum(times, best_times(calls, 1)).tolist()
    return (np.array(times) / best_times([peer])).tolist()


def sweep() -> dict[str, list[float]]:
    found = {}
    for family, exposed, (level, means) in itertools.product(
        FAMILIES, (False, True), RATES.items()
    ):
        if family == "beta-binomial" and not exposed:
            continue
        x, exposure = combined.mixed(1000, 100, "exposure" if exposed else "plain", *means)
        x = x + (family == "zero-truncated-poisson")
        if family in ("binomial", "beta-binomial"):
            exposure = None if exposure is None else np.ceil(5000 * exposure)
            x = np.minimum(x, 5000 if exposure is None else exposure)
        chosen = fu.Binomial(5000) if family == "binomial" and not exposed else family
        for (entry, make, values, exposures, *rest), method in itertools.product(
            entries(x, exposure), METHODS
        ):
            fit = partial(make, family=chosen, method=method, exposure=exposures, workers=1)
            name = f"{entry}, {family}, {method}{', exposure' * exposed}, {level} rates"
            try:
                found[name] = ratios(fit, values, exposures, *rest)
            except ValueError as error:
                if "offered" not in str(error) and "does not estimate" not in str(error):
                    raise
    return found


def scaling() -> None:
    rows = {}
    for workload in combined.COMBINED:
        [(name, size)] = [item for item in workload.make.keywords.items() if item[0] != "kind"]
        small, large = workload.make(), workload.make(**{name: 10 * size})
        calls = [
            partial(workload.ours, small),
            *(partial(workload.ours, large, workers=n) for n in (1, 2)),
        ]
        base, one, two = best_times(calls)
        rows[workload.name] = [f"{one / base:.1f}", f"{two / one:.2f}", ""]
        if "rolling" in workload.name:
            fit, long = (
                workload.ours.args[0],
                combined.mixed(30_000, 20, workload.make.keywords["kind"]),
            )
            short, wide = best_times(
                [partial(combined.flags, partial(fit, window=w), long) for w in (288, 2880)]
            )
            rows[workload.name][2] = f"{wide / short:.1f}"
    table("workload", ["ten times the size", "two threads", "ten times the window"], rows)


def main() -> None:
    warnings.simplefilter("ignore", RuntimeWarning)
    found = sweep()
    for column, score in enumerate(["flags", "estimates"]):
        ranked = sorted(found, key=lambda name: -found[name][column])
        over = [name for name in ranked if found[name][column] > LIMIT]
        middle = found[ranked[len(ranked) // 2]][column]
        print(
            f"\n{score}: {len(over)} of {len(found)} take over {LIMIT} medians; the middle one "
            f"takes {middle:.0f}"
        )
        shown = over if score == "flags" and len(over) > 5 else ranked[:5]
        table(score, ["medians"], {name: [f"{found[name][column]:,.0f}"] for name in shown})
    scaling()


if __name__ == "__main__":
    main()
