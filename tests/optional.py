"""The optional libraries. Using one that is absent skips the test, or else its whole module."""

import importlib
import importlib.util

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


def is_absent(name):
    return importlib.util.find_spec(name) is None


def optional(name):
    """One that is installed but fails to import is a failure, and no reason to skip."""
    needed = {name.partition(".")[0], *{"distributed"}.intersection(name.split("."))}
    return Absent(name) if any(map(is_absent, needed)) else importlib.import_module(name)


def is_about_one(error):
    """Whether an ImportError comes from the lack of one of them."""
    missing = (getattr(error, "name", None) or "").partition(".")[0]
    named = {name for name in NAMES if name == missing or f"needs {name}" in str(error)}
    return any(map(is_absent, named))


pd, pl, pa, xr = map(optional, ["pandas", "polars", "pyarrow", "xarray"])
da, dd, duckdb = map(optional, ["dask.array", "dask.dataframe", "duckdb"])
