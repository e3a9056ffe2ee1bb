"""Stores what the installed release writes: python -m tools.pin_release <archive.zip>"""

import json
import pickle
import sys
import tempfile
import warnings
import zipfile
from importlib.metadata import version
from pathlib import Path

from tests.released import cases

LIBRARIES = ["numpy", "scipy", "pandas", "polars", "pyarrow", "xarray", "dask"]


def main() -> None:
    warnings.filterwarnings("ignore", "NaN for")
    with zipfile.ZipFile(sys.argv[1], "x", zipfile.ZIP_DEFLATED) as archive:
        expected = {}
        for name, make in cases.CASES.items():
            result, x, options = make()
            archive.writestr(f"{name}.pickle", pickle.dumps(result))
            expected[name] = cases.description(result), cases.answers(result, x, options)
        archive.writestr("answers.json", json.dumps(expected))
        others = {name: make() for name, make in cases.OTHERS.items()}
        for name, other in others.items():
            archive.writestr(f"{name}.pickle", pickle.dumps(other))
        contents = {name: cases.contents(other) for name, other in others.items()}
        archive.writestr("others.json", json.dumps(contents))
        archive.writestr("versions.json", json.dumps({name: version(name) for name in LIBRARIES}))
        archive.writestr("accumulator.pickle", pickle.dumps(cases.accumulator()))
        with tempfile.TemporaryDirectory() as folder:
            cases.accumulator().save(Path(folder, "saved"))
            archive.write(Path(folder, "saved"), "accumulator.fumed")
            for name, (make, _) in cases.SAVED.items():
                make().save(Path(folder, "saved"))
                archive.write(Path(folder, "saved"), f"{name}.saved")
                archive.writestr(f"{name}.pickle", pickle.dumps(make()))
        sequels = {name: go_on(make()) for name, (make, go_on) in cases.SAVED.items()}
        archive.writestr("sequels.json", json.dumps(sequels))


if __name__ == "__main__":
    main()
