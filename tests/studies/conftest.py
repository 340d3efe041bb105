import runpy
import sys
from pathlib import Path

import matplotlib as mpl
import pandas as pd
import pytest


@pytest.fixture
def folder():
    return Path(__file__).resolve().parents[2] / "studies"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def run_script(folder, tmp_path, monkeypatch):
    """Run a study as Python would, from another folder, but with the imports already paid for."""

    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(folder)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        with mpl.rc_context():
            runpy.run_path(str(folder / f"{name}.py"), run_name="__main__")

    return run


@pytest.fixture
def quick(run_script, out):
    """Run a study's quick form, check that it drew a figure, and return its main table."""

    def run(name, *arguments):
        run_script(name, "--out", out, "--quick", *arguments)
        assert any(path.read_bytes().startswith(b"\x89PNG") for path in out.glob(f"{name}*.png"))
        return pd.read_csv(out / f"{name}.csv")

    return run
