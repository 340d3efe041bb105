"""Scenario files, in TOML."""

import tomllib
from pathlib import Path

from epidrift_core.scenario import Scenario


def load_scenario(path: str | Path) -> Scenario:
    """Read a scenario from a TOML file."""
    return Scenario.parse(tomllib.loads(Path(path).read_text(encoding="utf-8-sig")))
