"""The examples of the manual and of the docstrings run."""

import inspect
import os
import re
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

import fastumed as fu
from tests.helpers import ROOT, run_python
from tests.optional import NAMES, optional, pl
from tools import examples

pyplot = optional("matplotlib.pyplot")

pages = pytest.mark.parametrize("page", examples.PAGES, ids=lambda page: page.name)


def public_objects(module=fu, prefix=""):
    for name in module.__all__:
        member = getattr(module, name)
        if inspect.ismodule(member):
            yield from public_objects(member, f"{name}.")
            continue
        yield prefix + name, member
        for attribute, value in inspect.getmembers(member) if inspect.isclass(member) else ():
            ours = getattr(getattr(value, "fget", value), "__module__", None) or ""
            if attribute[0] != "_" and ours.startswith("fastumed"):
                yield f"{prefix}{name}.{attribute}", value


PUBLIC = dict(public_objects())


needs_all = pytest.mark.skipif(not all(map(find_spec, NAMES)), reason="needs the extra `test`")


@needs_all
@pytest.mark.parametrize(
    "page",
    [  # One starts a cluster.
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.stem == "large-data"))
        for page in examples.PAGES
    ],
)
def test_code_blocks(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # The README's shell commands make the environment that this runs in; .ci/run runs them.
    others = {"sh"} if page.name == "README.md" else {"{toctree}", "{eval-rst}"}
    assert {kind for kind, _ in examples.blocks_of(page)} <= {"pycon", *others}
    assert not examples.page_failures(page)


@pages
def test_links(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists()


@needs_all
@pytest.mark.parametrize("name", PUBLIC)
def test_each_public_name_has_an_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    docstring = inspect.getdoc(PUBLIC[name])
    assert "Examples\n--------\n>>> " in docstring
    assert not examples.failures(docstring, name, {"fu": fu, "np": np})


def test_the_reference_lists_every_public_name():
    listed = re.findall(
        r"^   ([\w.]+)$", (ROOT / "docs" / "reference.md").read_text(), re.MULTILINE
    )
    assert sorted(listed) == sorted(name for name in PUBLIC if not re.search(r"[A-Z]\w*\.", name))


def test_show_config(capsys, monkeypatch):
    monkeypatch.setattr("fastumed._util.cpus._OMP_NUM_THREADS", "1")
    fu.show_config()
    lines = dict(line.split(": ", 1) for line in capsys.readouterr().out.splitlines())
    assert (lines["fastumed"], lines["numpy"]) == (fu.__version__, np.__version__)
    assert lines["threads"].startswith("1 by default")


def run_example(name, folder, *arguments):
    return subprocess.check_output(
        [sys.executable, ROOT / "examples" / name, *arguments],
        text=True,
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(Path(fu.__file__).parents[1])},
    )


@pytest.mark.slow
@needs_all
def test_the_example_of_alerts(tmp_path):
    run_example("alerts.py", tmp_path)
    alerts = pl.read_csv(tmp_path / "alerts.csv").select("service", pl.col("time").str.head(16))
    assert alerts.rows() == [("billing", "2026-03-19T14:00"), ("web", "2026-03-21T03:00")]
    assert pyplot.imread(tmp_path / "alerts.png").std() > 0


@pytest.mark.slow
@needs_all
def test_following_a_log_survives_a_restart(tmp_path):
    (tmp_path / "once").mkdir()
    whole = run_example("follow_log.py", tmp_path / "once")
    assert "".join(run_example("follow_log.py", tmp_path, polls) for polls in "43") == whole
    late = [line.split()[:3] for line in whole.splitlines() if line >= "2026-03-05"]
    assert [(day, host) for day, _, host in late] == [("2026-03-06", "web"), ("2026-03-07", "db")]
    assert late[0][1] == "08:20" and "12:30" <= late[1][1] <= "13:00"

    (tmp_path / "stray").mkdir()
    early = run_example("follow_log.py", tmp_path / "stray", "4")
    day = pl.read_parquet(tmp_path / "stray" / "log" / "0003.parquet")
    stray = day[:1].with_columns(pl.col("time").dt.offset_by("1y"))
    pl.concat([day, stray]).write_parquet(tmp_path / "stray" / "log" / "0003.parquet")
    assert early + run_example("follow_log.py", tmp_path / "stray", "3") == whole


@needs_all
def test_the_example_of_a_panel(tmp_path):
    x = np.random.default_rng(0).negative_binomial(5, 5 / (5 + np.array([0.1, 3, 40])), (200, 3))
    x[70, 1] = 90
    np.savetxt(tmp_path / "counts.csv.gz", x, "%d", ",")
    lines = run_example("panel.py", tmp_path, "counts.csv.gz").splitlines()
    assert float(lines[3].split()[1]) == pytest.approx(40, 0.1)
    assert lines[-3].startswith("1 of 600 values") and lines[-1].split()[:3] == ["1", "70", "90"]


@pytest.mark.slow
def test_the_main_example(tmp_path):
    output = run_example("million_streams.py", tmp_path)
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
