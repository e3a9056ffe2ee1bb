"""How many outliers an estimated dispersion bears: python -m studies.breakdown

Each figure is the least share of outliers, of 1,000 times the rate or more, at which the median
estimate is over three times the Poisson fit's, or at which the Poisson fit itself gives way.
"""

import numpy as np

import fastumed as fu
from studies.calibration import draw, table

RATES, LENGTHS = (0.05, 0.5, 5, 500), (12, 20, 40, 500)


def breakdown(rate: float, n: int) -> str:
    x = draw(rate, 0, (n, 1000))
    far = np.random.default_rng(0).integers(1, 10, x.shape) * int(1000 * (rate + 1))
    for count in range(1, n // 2):
        x[:count] = far[:count]
        wide, poisson = (np.median(fu.fit(x, f).estimate) for f in ("negative-binomial", "poisson"))
        if not wide <= 3 * poisson:
            return f"{count / n:.0%}"
    return "50%"


def main() -> None:
    rows = {f"{rate:,}": [breakdown(rate, n) for n in LENGTHS] for rate in RATES}
    table("rate", [f"n = {n}" for n in LENGTHS], rows)


if __name__ == "__main__":
    main()
