"""The manual runs, and the public names stay as they were released."""

import doctest
import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

import fastumed as fu
from tests.helpers import ROOT, run_python
from tools import api_page

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
pages = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@pages
def test_code_blocks(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)
    # The README's shell commands make the environment that this runs in; .ci/run runs them.
    assert {kind for kind, _ in blocks} <= {"pycon", "sh" if page.name == "README.md" else "pycon"}
    code = "\n".join(block for kind, block in blocks if kind == "pycon")
    names = {"fu": fu, "np": np} if page.name == "api.md" else {}
    test = doctest.DocTestParser().get_doctest(code, names, page.name, str(page), 0)
    failed, _ = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(test)
    pyplot.close("all")
    assert not failed


@pages
def test_links(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists()


def test_the_reference_is_current_and_complete():
    assert (ROOT / "docs" / "api.md").read_text("utf-8") == api_page.page() + "\n"
    for name, member in api_page.public_objects():
        assert ">>>" in inspect.getdoc(member), name


@pytest.mark.slow
def test_the_main_example():
    output = subprocess.check_output(
        [sys.executable, ROOT / "examples" / "million_streams.py"],
        text=True,
        env=os.environ | {"PYTHONPATH": str(Path(fu.__file__).parents[1])},
    )
    errors = dict(re.findall(r"^(\w+) +\d+ ms +([\d.]+)%", output, re.MULTILINE))
    assert float(errors["fastumed"]) < float(errors["median"]) < float(errors["mean"])
    assert float(re.findall(r"rate (\S+)", output)[0]) == pytest.approx(3.915745271601036, 1e-14)


def test_an_unbuilt_checkout_says_how_to_build(tmp_path):
    ignore = shutil.ignore_patterns("*.so", "*.pyd")
    shutil.copytree(Path(fu.__file__).parent, tmp_path / "fastumed", ignore=ignore)
    done = subprocess.run(
        [sys.executable, "-S", "-c", "import fastumed"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert "pip install -e ." in done.stderr


def test_forcing_an_instruction_set():
    code = "import fastumed; print(fastumed._kernels.counting.source.instruction_set())"
    assert run_python(code, env=os.environ | {"FASTUMED_SIMD": "portable"}).stdout == "portable\n"
    assert "runs only" in run_python(code, env=os.environ | {"FASTUMED_SIMD": "sse9"}).stderr
