"""Which library an object came from, found without importing any."""

import sys


def is_instance(x: object, module: str, *classes: str) -> bool:
    """Without importing the module: if `x` came from it, it is loaded."""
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
