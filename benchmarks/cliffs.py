"""Sweeps dtypes, layouts, containers and gaps against the plain fit: python -m benchmarks.cliffs"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import xarray as xr

import fastumed as fu
from benchmarks.data import standard
from benchmarks.timing import best_times
from fastumed._kernels.counting import source
from fastumed._kernels.counting.medians import median_cells
from fastumed._streams.counts import Counts

DTYPES = ["u1", "i2", ">i2", "i4", ">i4", ">i8", "f2", "f4", ">f4", "f8", ">f8", "?"]


def arrays(x: Any, gaps: Any) -> Iterator[tuple[str, Any]]:
    order = "F" if x.flags.fnc else "C"
    for code in DTYPES:
        yield f"dtype {code}", np.minimum(x, 255).astype(code)
    yield "every other stream", np.repeat(x, 2, 0).copy(order)[::2]
    yield "every other value", np.repeat(x, 2, 1).copy(order)[:, ::2]
    yield "reversed", x[::-1, ::-1]
    yield "masked", np.ma.array(x, mask=gaps)
    yield "masked -1", np.ma.masked_less(np.where(gaps, -1, x), 0)
    for code in ("f4", "f8"):
        yield f"NaN in {code}", np.where(gaps, np.nan, x).astype(code)
        yield f"masked NaN in {code}", np.ma.masked_invalid(np.where(gaps, np.nan, x).astype(code))
    yield "xarray", xr.DataArray(x)


def tables(x: Any, gaps: Any) -> Iterator[tuple[str, Any]]:
    names = [str(place) for place in range(x.shape[1])]
    for suffix, mask in [("", np.zeros_like(gaps)), (" with nulls", gaps)]:
        columns = [pa.array(column, mask=nulls) for column, nulls in zip(x.T, mask.T, strict=True)]
        table = pa.table(columns, names=names)
        yield f"Arrow{suffix}", table
        yield f"polars{suffix}", pl.from_arrow(table)
        yield f"pandas{suffix}", table.to_pandas(split_blocks=True)
        yield (
            f"pandas Int64{suffix}",
            table.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get),
        )


def report(shape: tuple[int, int], axis: int, order: str, inputs: Any) -> None:
    x = standard(*shape) if axis else standard(*shape[::-1]).T
    x, gaps = x.copy(order), (np.random.default_rng(0).random(shape) < 0.02).copy(order)
    fit = partial(fu.fit, axis=axis, workers=1)
    print(f"\n{shape[0]:,} x {shape[1]:,}, axis {axis}, order {order}; over the plain int64 fit")
    for name, same in inputs(x, gaps):
        ours, plain = best_times([partial(fit, same), partial(fit, x)])
        print(f"{name} {ours / plain:.1f}", end="; ", flush=True)


def in_cache() -> None:
    """The kernel alone, on streams that the second cache level holds."""
    x, words = standard(1024, 50), np.empty(1024, np.uint64)
    print("nanoseconds for each stream of 50, in rows and in columns")
    for name in source.instruction_sets()[::-1]:
        source.use_instruction_set(name)
        for code in ("int64", "uint16", "uint8"):
            sources = [
                Counts(x.clip(max=255).astype(code, order)).source(1, "omit") for order in "CF"
            ]
            calls = [partial(median_cells, one, 0, len(x), words, 6) for one in sources]
            print(name, code, *(f"{1e9 * t / len(x):.1f}" for t in best_times(calls, 2000)))


def main() -> None:
    in_cache()
    for shape in [(400_000, 50), (2000, 10_000)]:
        for order in "CF":
            report(shape, 1, order, arrays)
    for shape, axis in [((400_000, 50), 0), ((400_000, 50), 1), ((2000, 5000), 0)]:
        report(shape, axis, "F", tables)
    print()


if __name__ == "__main__":
    main()
