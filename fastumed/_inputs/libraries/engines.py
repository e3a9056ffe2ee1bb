"""Lazy tables. Their engines only choose columns and hand over rows, and never compare keys."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from fastumed._util.libraries import is_instance, library_of_table
from fastumed._util.types import Table

BATCH = 2**19  # rows, which are enough to share among threads and take some tens of megabytes
_FAN_IN = 4  # parts that one task merges, and so holds at once


def is_partitioned(frame: Any) -> bool:
    return is_instance(frame, "dask.dataframe", "DataFrame")


def is_relation(frame: Any) -> bool:
    return is_instance(frame, "duckdb", "DuckDBPyRelation")


def place_of(name: Any, names: list[Any]) -> int:
    if names.count(name) != 1:
        problem = "more than one" if name in names else "no"
        raise ValueError(f"the frame has {problem} column {name!r}; it has {names}")
    return names.index(name)


def selected(frame: Any, used: Sequence[Any] | None) -> Any:
    """Return a lazy table with the columns in use, whose names are taken literally, or with all."""
    if not (
        is_partitioned(frame) or is_relation(frame) or is_instance(frame, "polars", "LazyFrame")
    ):
        raise TypeError(f"frame must be a DataFrame or a Table, not {type(frame).__name__}")
    if used is None:
        return frame
    if is_partitioned(frame):
        if frame.index.name in used and frame.index.name not in frame.columns:
            frame = frame.reset_index()
        names = list(frame.columns)
        return frame[[names[place_of(name, names)] for name in used]]
    names = frame.columns if is_relation(frame) else frame.collect_schema().names()
    places = [place_of(name, names) for name in used]
    if not is_relation(frame):
        import polars as pl

        return frame.select(pl.nth(places))
    folded = [name.lower() for name in names]
    if any(folded.count(folded[place]) > 1 for place in places):
        return frame  # DuckDB ignores the case of a name, even in quotes
    return frame.project(", ".join('"' + names[at].replace('"', '""') + '"' for at in places))


def collected(frame: Any, used: Sequence[Any] | None = None) -> Table:
    """Return any table as one in memory. Of a lazy one, only the columns in use are read."""
    if library_of_table(frame):
        return frame
    frame = selected(frame, used)
    if is_relation(frame):
        import pyarrow as pa

        return pa.table(frame)
    return frame.compute() if is_partitioned(frame) else frame.collect()


def as_given(result: Table, frame: Any) -> Any:
    """Return a result that is lazy if `frame` is a LazyFrame."""
    return result.lazy() if is_instance(frame, "polars", "LazyFrame") else result


def merge_in_tree(merge: Callable[[list[Any]], Any], parts: list[Any]) -> Any:
    """Return one of Dask's delayed values, which merges many a few at a time."""
    from dask import delayed

    while len(parts) > 1:
        starts = range(0, len(parts), _FAN_IN)
        parts = [delayed(merge)(parts[start : start + _FAN_IN]) for start in starts]
    return parts[0]


def in_batches(
    frame: Any, condense: Callable[[Table], Table], merge: Callable[[list[Table]], Table]
) -> list[Table]:
    """Read a lazy table once, and return its condensed batches, merged so as to bound memory."""
    if is_partitioned(frame):
        from dask import delayed

        return [merge_in_tree(merge, list(map(delayed(condense), frame.to_delayed()))).compute()]
    parts: list[Table] = []
    for batch in _batches(frame):
        parts.append(condense(batch))
        # Waiting for the rows to quadruple keeps the cost of all the merges near that of one.
        if sum(map(len, parts)) > 4 * max(len(parts[0]), BATCH):
            parts = [merge(parts)]
    return parts


def _batches(frame: Any) -> Iterator[Table]:
    if not is_relation(frame):
        yield frame.collect_schema().to_frame()
        yield from frame.collect_batches(chunk_size=BATCH)
        return
    import pyarrow as pa

    with pa.RecordBatchReader.from_stream(frame) as reader:
        waiting = []
        for batch in reader:
            waiting.append(batch)
            if sum(map(len, waiting)) >= BATCH:
                yield pa.Table.from_batches(waiting)
                waiting = []
        yield pa.Table.from_batches(waiting, reader.schema)


def refuse_lazy(x: Any) -> None:
    """Raise for a lazy table that was passed where values are needed."""
    if is_instance(x, "dask.dataframe", "DataFrame", "Series"):
        raise TypeError("use fit_frame on a Dask DataFrame, or pass x.to_dask_array(lengths=True)")
    if is_instance(x, "polars", "LazyFrame"):
        raise TypeError("a LazyFrame holds no values yet; pass x.collect(), or use fit_frame")
    if is_relation(x):
        raise TypeError(
            "a DuckDB relation holds no values yet; pass x.df(), use fit_frame for a long table, "
            "or count_events for a log"
        )
