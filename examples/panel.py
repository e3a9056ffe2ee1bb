"""Rates and flags for a CSV file with a row for each period and a column for each stream.

    python examples/panel.py counts.csv

The file may be compressed, and has no header. Blank cells are missing values. It needs pandas.
"""

import argparse

import pandas as pd

import fastumed as fu

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file")
parser.add_argument("--alpha", type=float, default=1e-4, help="the rate of false alarms")
options = parser.parse_args()

counts = pd.read_csv(options.file, header=None).rename_axis(index="period", columns="stream")
result = fu.fit(counts, "negative-binomial")
rates = result.to_frame(confidence_level=0.95)
flags = result.flagged(counts, options.alpha)

print(f"The busiest of {len(rates):,} streams:")
print(rates.nlargest(5, "estimate").round(2))
print(f"\n{len(flags):,} of {result.n.sum():,} values are flagged. The most surprising:")
print(flags.nsmallest(5, "pvalue").to_string(index=False))
