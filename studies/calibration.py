"""How often 95% intervals cover: python -m studies.calibration"""

from collections.abc import Iterable
from typing import Any

import numpy as np

import fastumed as fu

SAMPLES = 20_000


def draw(mean: float, dispersion: float, shape: tuple[int, int], seed: int = 0) -> Any:
    rng = np.random.default_rng(seed)
    return rng.poisson(
        rng.gamma(1 / dispersion, dispersion * mean, shape) if dispersion else mean, shape
    )


def covered(result: fu.Fit, theta: float, method: Any = None) -> str:
    low, high = result.confidence_interval(method=method)
    return f"{np.mean((low <= theta) & (theta <= high)):.3f}"


def table(corner: str, columns: Iterable[Any], rows: dict[str, list[str]]) -> None:
    heads = [corner, *map(str, columns)]
    print(f"\n| {' | '.join(heads)} |\n{'|---' * len(heads)}|")
    for label, cells in rows.items():
        print(f"| {label} | {' | '.join(cells)} |")


def both_intervals(rate: float, n: int) -> str:
    result = fu.fit(draw(rate, 0, (n, SAMPLES)), "poisson")
    return f"{covered(result, rate, 'exact')} / {covered(result, rate, 'asymptotic')}"


def other_fits(rate: float) -> list[str]:
    rng = np.random.default_rng(0)
    exposure = rng.lognormal(0, 1, (20, SAMPLES))
    return [
        covered(fu.fit(draw(rate, 0, (60, SAMPLES)), "poisson", method="reweighted"), rate),
        covered(fu.fit(rng.poisson(rate * exposure), "poisson", exposure=exposure), rate),
    ]


def main() -> None:
    lengths = [1, 5, 20, 200, 1000]
    rows = {f"{r:,}": [both_intervals(r, n) for n in lengths] for r in (0.01, 0.1, 1, 20, 10_000)}
    table("rate", [f"n = {n:,}" for n in lengths], rows)

    rows = {f"{rate:,}": other_fits(rate) for rate in (0.02, 0.5, 20, 1000)}
    table("rate", ["reweighted, n = 60", "with exposure, n = 20"], rows)


if __name__ == "__main__":
    main()
