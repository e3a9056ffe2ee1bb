"""The optional libraries. Using one that is absent skips the test, or else its whole module."""

import importlib

import pytest

NAMES = {"astropy", "dask", "dateutil", "distributed", "duckdb", "matplotlib", "pandas", "polars"}
NAMES |= {"pyarrow", "tqdm", "xarray"}


class Absent:
    def __init__(self, name):
        self._name = name

    def __getattr__(self, name):
        if name.startswith("_") or name in ("pytestmark", "is_hypothesis_test"):
            raise AttributeError(name)
        return self

    def __call__(self, *arguments, **options):
        pytest.skip(f"needs {self._name}", allow_module_level=True)

    def __instancecheck__(self, instance):
        return False


def optional(name):
    try:
        return importlib.import_module(name)
    except ImportError:
        return Absent(name)


def is_about_one(error):
    """Whether an ImportError comes from the lack of one of them."""
    missing = (getattr(error, "name", None) or "").partition(".")[0]
    return missing in NAMES or any(f"needs {name}" in str(error) for name in NAMES)


pd, pl, pa, xr = map(optional, ["pandas", "polars", "pyarrow", "xarray"])
da, dd, duckdb = map(optional, ["dask.array", "dask.dataframe", "duckdb"])
