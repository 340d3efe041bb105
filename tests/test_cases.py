"""Scenarios whose expected values come from a separate plain solver."""

import json
from pathlib import Path

import numpy as np
import pytest

import epidrift as ed
from tests.scenarios import agrees

CASES = {
    f"{path.parent.name}/{path.stem}": (path.with_suffix(".toml"), json.loads(path.read_text()))
    for path in sorted((Path(__file__).parent / "cases").glob("*/*.json"))
}
REPLICATES = 50_000
TOLERANCE = {"exact": 1e-8, "meanfield": 1e-5, "pair": 1e-5}


def pairs(key):
    return [(name, backend) for name, (_, case) in CASES.items() for backend in case[key]]


@pytest.mark.parametrize(("name", "backend"), pairs("backends"))
def test_expected_values(name, backend):
    path, case = CASES[name]
    options = {"replicates": REPLICATES} if backend == "agents" else {}
    result = ed.run(ed.load_scenario(path), backend, **options)
    assert result.times.tolist() == case["times"]
    for field, expected in case.get(backend, case.get("true")).items():
        if backend == "agents":
            assert agrees(getattr(result, field), expected, REPLICATES), field
        else:
            np.testing.assert_allclose(getattr(result, field), expected, 0, TOLERANCE[backend])


@pytest.mark.parametrize(("name", "backend"), pairs("refuses"))
def test_refusals(name, backend):
    with pytest.raises(ed.UnsupportedError):
        ed.run(ed.load_scenario(CASES[name][0]), backend)


def test_the_pair_closure_about_halves_the_mean_fields_error():
    ratios = []
    for path, _ in CASES.values():
        comparison = ed.compare(ed.load_scenario(path), replicates=1)
        if "pair" in comparison.results:
            errors = comparison.errors.set_index("backend")["max_norm_error"]
            ratios.append(errors["pair"] / errors["meanfield"])
    assert max(ratios) < 1
    assert np.median(ratios) < 0.6
