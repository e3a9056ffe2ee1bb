import json
import subprocess
import sys
import textwrap
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests import slow

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests" / "reference"

allow_empty_streams = pytest.mark.filterwarnings("ignore:NaN for:RuntimeWarning")


def reference(name):
    return json.loads((REFERENCE / f"{name}.json").read_text())


def cells_of(result):
    store = result._solution.cells
    flat = store.get(0, store.size).view(np.uint64)
    return np.stack([result._grid.unflatten(column) for column in flat.T], axis=-1)


def assert_matches_twin(result, streams):
    """Cells are exact, for streams given as sequences of their present values."""
    expected = [slow.cell(stream) for stream in streams]
    assert [tuple(cell) for cell in cells_of(result).reshape(-1, 4).tolist()] == expected
    umeds = [float(slow.umed_of(cell)) if cell[3] else np.nan for cell in expected]
    assert_allclose(np.ravel(result.umed), umeds, rtol=3e-16)


def assert_same_fit(actual, expected):
    for field in ("estimate", "umed", "n"):
        assert_array_equal(np.asarray(getattr(actual, field)), getattr(expected, field), field)


@contextmanager
def one_warning(match):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    assert [warning.category for warning in caught] == [RuntimeWarning]
    assert match in str(caught[0].message)
    assert Path(caught[0].filename).is_relative_to(ROOT / "tests")


def run_python(code, **options):
    command = [sys.executable, "-c", textwrap.dedent(code)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **options)


def output_of(code, **options):
    done = run_python(code, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()
