"""Which library an object came from, found without importing any."""

import sys


def is_instance(x: object, module: str, *classes: str) -> bool:
    """Check without importing the module, which is already loaded if `x` came from it."""
    loaded = sys.modules.get(module)
    return loaded is not None and any(isinstance(x, getattr(loaded, name, ())) for name in classes)


def library_of(column: object) -> str | None:
    if is_instance(column, "pandas", "Series", "Index") or is_instance(
        column, "pandas.api.extensions", "ExtensionArray"
    ):
        return "pandas"
    if is_instance(column, "polars", "Series"):
        return "polars"
    if is_instance(column, "pyarrow", "Array", "ChunkedArray"):
        return "pyarrow"
    return None


def library_of_table(table: object) -> str | None:
    for library in ("pandas", "polars"):
        if is_instance(table, library, "DataFrame"):
            return library
    return "pyarrow" if is_instance(table, "pyarrow", "Table", "RecordBatch") else None


def has_index(x: object) -> bool:
    return is_instance(x, "pandas", "Series", "DataFrame")


def has_default_labels(index: object) -> bool:
    """Tell whether labels are those that pandas gives where there are none."""
    is_range = is_instance(index, "pandas", "RangeIndex")
    return is_range and (index.start, index.step) == (0, 1)  # type: ignore[attr-defined]
