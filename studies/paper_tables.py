"""Writes docs/explanations/paper-tables.md to standard output: python -m studies.paper_tables"""

from typing import Any

import numpy as np

import fastumed as fu

RATES = (5, 10, 20)
METHODS = {"umed": "umed", "MT": "mt", "quasi-likelihood": "ql"}

# Maronna and Yohai's figures: a row for each rate, in the order of METHODS.
PRINTED_BIAS = {
    0.1: [(0.329, 0.421, 0.409), (0.511, 0.608, 0.627), (0.823, 0.985, 0.959)],
    0.2: [(0.805, 1.087, 1.071), (1.052, 1.413, 1.402), (1.569, 2.057, 2.071)],
}
PRINTED_EFFICIENCY = [(0.72, 0.89, 0.93), (0.69, 0.93, 0.96), (0.67, 0.93, 0.97)]
PRINTED_FINITE_EFFICIENCY = {
    20: [(0.80, 0.95, 0.98), (0.64, 0.87, 0.93), (0.56, 0.83, 0.89)],
    50: [(0.72, 0.89, 0.94), (0.71, 0.92, 0.96), (0.66, 0.91, 0.94)],
}
PRINTED_MSE = {
    (20, 0.1): [(0.67, 0.54, 0.52), (1.14, 1.10, 1.04), (2.53, 2.22, 2.32)],
    (20, 0.2): [(1.22, 1.72, 1.61), (2.26, 2.81, 2.82), (4.63, 5.81, 5.85)],
    (50, 0.1): [(0.30, 0.35, 0.34), (0.68, 0.64, 0.70), (1.40, 1.27, 1.40)],
    (50, 0.2): [(0.84, 1.29, 1.27), (1.61, 2.29, 2.33), (3.36, 4.92, 4.79)],
}


def squared_errors(x: Any, rate: float, method: str) -> Any:
    return (fu.fit(x, axis=1, method=method).estimate - rate) ** 2


def finite_efficiency(
    n: int, rate: int, method: str, samples: int = 100_000
) -> tuple[float, float]:
    """The mean's squared error over the method's, and its standard error."""
    x = np.random.default_rng([n, rate]).poisson(rate, (samples, n))
    best, errors = squared_errors(x, rate, "mle"), squared_errors(x, rate, method)
    ratio = best.mean() / errors.mean()
    return ratio, np.std(best - ratio * errors) / errors.mean() / np.sqrt(samples)


def maximum_mse(
    n: int, share: float, rate: int, method: str, samples: int = 20_000
) -> tuple[float, float]:
    """Over outliers from 0 to three times the rate; and its standard error."""
    x = np.random.default_rng([n, rate]).poisson(rate, (samples, n))
    found = []
    for outlier in range(3 * rate + 1):
        x[:, : round(share * n)] = outlier
        errors = squared_errors(x, rate, method)
        found.append((errors.mean(), errors.std() / np.sqrt(samples)))
    return max(found)


def table(title: str, setting: str, rows: dict[str, Any], compute: Any, digits: int) -> None:
    """`rows` maps a label to `compute`'s first arguments and the printed figures."""
    print(f"\n## {title}\n")
    print(f"| {setting}rate | " + " | printed | ".join(METHODS) + " | printed |")
    print("|---" * (7 + bool(setting)) + "|")
    differences = []
    for label, (arguments, printed_rows) in rows.items():
        for rate, printed_row in zip(RATES, printed_rows, strict=True):
            cells = [label] if setting else []
            cells.append(str(rate))
            for (name, method), printed in zip(METHODS.items(), printed_row, strict=True):
                value, error = compute(*arguments, rate, method)
                difference = abs(printed / value - 1)
                differences.append((difference, f"{name} at rate {rate}", label))
                cells.append(f"{value:.{digits}f}" + (f" ± {error:.{digits}f}" if error else ""))
                shown = f"{printed:.{3 if 'bias' in title else 2}f}"
                cells.append(f"**{shown}**" if difference > 0.05 else shown)
            print(f"| {' | '.join(cells)} |")
    most, where, label = max(differences)
    print(
        f"\n{sum(item[0] > 0.05 for item in differences)} of the {len(differences)} printed "
        f"figures differ by more than 5%. The largest gap is {most:.0%}, for {where}"
        + (f" ({label})." if label else ".")
    )


def main() -> None:
    print("""# The paper's tables, recomputed

This page is the output of `python -m studies.paper_tables`. It sets fastumed's figures beside
those printed by Maronna and Yohai (arXiv:1911.03982), who call the umed fit "optimal". A printed
figure is in bold where it differs by more than 5%.

**The printed figures are not exact.** Tables 1 and 2 need no simulation, yet they differ. The
paper simulates Tables 3 and 4 with 500 samples, whose errors are 6 to 14 times those shown here
after ±. Its conclusion stands: of the three estimators, umed has the least bias and the lowest
efficiency.""")
    table(
        "Table 1: maximum asymptotic bias",
        "outliers | ",
        {f"{share:.0%}": ((share,), rows) for share, rows in PRINTED_BIAS.items()},
        lambda share, rate, method: (fu.theory.max_bias(rate, share, method=method), 0),
        4,
    )
    table(
        "Table 2: asymptotic efficiency",
        "",
        {"": ((), PRINTED_EFFICIENCY)},
        lambda rate, method: (fu.theory.efficiency(rate, method=method), 0),
        4,
    )
    table(
        "Table 3: efficiency, from 100,000 samples",
        "size | ",
        {f"n = {n}": ((n,), rows) for n, rows in PRINTED_FINITE_EFFICIENCY.items()},
        finite_efficiency,
        3,
    )
    table(
        "Table 4: maximum mean squared error, from 20,000 samples",
        "size, outliers | ",
        {f"n = {n}, {share:.0%}": ((n, share), rows) for (n, share), rows in PRINTED_MSE.items()},
        maximum_mse,
        3,
    )


if __name__ == "__main__":
    main()
