"""Fits 8 GB of counts on two workers of 1 GB: python -m benchmarks.cluster"""

import resource
from typing import Any

import dask.array as da
import numpy as np
from dask.distributed import Client

import fastumed as fu
from benchmarks.timing import best_times

STREAMS, LENGTH, CHUNK = 10_000, 100_000, 500
RATES = np.geomspace(0.5, 100, STREAMS)


def generate(block_id: tuple[int, int]) -> Any:
    rng = np.random.default_rng(block_id[0])
    x = rng.poisson(RATES, (CHUNK, STREAMS))
    return np.where(rng.random(x.shape, np.float32) < 0.05, 20 * x + 50, x)


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 976.6


def main() -> None:
    chunks = (CHUNK,) * (LENGTH // CHUNK), (STREAMS,)
    x = da.map_blocks(generate, chunks=chunks, meta=np.empty((0, 0), np.int64))
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with Client(n_workers=2, memory_limit="1GB", **options) as client:
        fits = []
        [ours] = best_times([lambda: fits.append(fu.fit(x).compute())], 1)
        peak = max(client.run(peak_megabytes).values())
        [mean] = best_times([x.mean(axis=0).compute], 1)
    print(f"{x.nbytes / 1e9:.0f} GB in {x.npartitions} chunks along the stream axis")
    print(f"fit {ours:.0f} s, {ours / mean:.2f} of x.mean; both include making the data")
    print(f"largest worker {peak:.0f} MB; n = {fits[0].n.min():,} for every stream")
    print(f"median error {np.median(np.abs(fits[0].estimate / RATES - 1)):.1%}")


if __name__ == "__main__":
    main()
