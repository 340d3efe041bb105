import json

import pandas as pd
import pytest
from typer.testing import CliRunner

import epidrift as ed
from epidrift.cli import app

SCENARIO = """
duration = 6.0
disease = {{ model = "sis", infection_rate = 4.0, healing_rate = 1.0 }}
initial = {{ infected = [0] }}
network = {{ kind = "matrix", weights = [[0, {back}], [1, 0]] }}
policies.apart = [{{ kind = "partition", groups = [[0], [1]], start = 2.0 }}]
"""


@pytest.fixture
def command(tmp_path):
    def invoke(*options, back=1):
        (path := tmp_path / "pair.toml").write_text(SCENARIO.format(back=back))
        return CliRunner().invoke(app, ["stability", str(path), *map(str, options)])

    return invoke


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_text(command):
    text = command("--least", "healing").stdout
    assert "Verdict: persists" in text
    assert "Critical scale: 0.25 " in text
    assert "negative is 4.00001." in text


def test_json_has_no_nan_or_infinity(command):
    report = strict_json(command("--json", back=0).stdout)
    assert (report["growth_rate"], report["critical_scale"]) == (-1, None)
    assert None in [test["value"] for test in report["conditions"]]


def test_every_search_is_reachable(command):
    options = ["--least=boost", "--least=contacts", "--least=lockdown", "--measure=apart"]
    report = strict_json(command("--json", *options, "--every=10", "--length=9").stdout)
    values = [design["value"] for design in report["designs"]]
    assert values == pytest.approx([3 / 9, 0.75 / 0.9, 7.5], rel=1e-6)


def test_out_keeps_standard_output_as_json(command, tmp_path):
    result = command("--json", "--out", out := tmp_path / "report")
    assert strict_json(result.stdout) == strict_json((out / "stability.json").read_text("utf-8"))
    assert pd.read_csv(out / "eigenvalues.csv").eigenvalue.to_numpy() == pytest.approx(3)
    assert (out / "stability.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--every=2"], "needs --least"),
        (["--least=healing", "--length=2"], "needs --least boost or contacts"),
        (["--least=lockdown"], "--every"),
        (["--least=lockdown", "--every=2", "--measure=shut"], "no policy"),
        (["--least=lockdown", "--every=nan"], "not finite"),
        (["--window=2"], "--out"),
    ],
)
def test_options_that_would_be_ignored_or_wrong_are_refused(command, options, words):
    result = command(*options)
    assert result.exit_code == 2
    assert words in result.stderr


def test_a_report_shows_itself():
    report = ed.stability(ed.example("bouncing"))
    assert report.reason in report._repr_html_()
    assert len(report.plot().axes) == 2
