"""The manual's examples run, its links lead somewhere, and its table of back ends is true."""

import re
import tomllib
from pathlib import Path

import pytest

import epidrift as ed
from tests.scenarios import bouncing, scenario, siq, sis, siws

ROOT = Path(__file__).parent.parent
PAGES = {path.name: path for path in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])}


def text(page):
    return PAGES[page].read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"(?<!<!-- not run -->\n)^```{language}\n(.*?)^```", text(page), re.S | re.M)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        exec(compile(block, page, "exec"), namespace)
    assert namespace["ed"] is ed


def test_the_tutorial_shows_the_bundled_example():
    [shown] = blocks("tutorial.md", "toml")
    assert ed.Scenario(**tomllib.loads(shown)) == ed.example("bouncing")


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", text(page)):
        name, _, anchor = link.partition("#")
        target = PAGES[page].parent / (name or page)
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(target.name), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


class Idle(ed.Controller):
    def decide(self, seen):
        return {}


NOISE = ed.ItoNoise(gain=0.5, step=0.1)
TESTING = ed.Confine(region=[[0, 0], [1, 1]], select="infected")
ROWS = {
    "SIS": {},
    "SIQ": {"disease": siq()},
    "SIS in discrete time": {"time_step": 0.1},
    "SIQ in discrete time": {"disease": siq(), "time_step": 0.1},
    "Rates that change with time": {"disease": sis(ed.Schedule([1, 2], [1, 1]), lambda t: t / 9)},
    "A shared resource": {"disease": siws()},
    "A shared resource in discrete time": {"disease": siws(), "time_step": 0.1},
    "Noise on SIS": {"noise": NOISE},
    "Noise with a shared resource": {"disease": siws(), "noise": NOISE},
    "Noise on SIQ": {"disease": siq(), "noise": NOISE},
    "Noise in discrete time": {"noise": NOISE, "time_step": 0.1},
    "Open-loop interventions": {"interventions": [ed.Distancing(), ed.HealingBoost(0.1)]},
    "`infection_feedback`": {"interventions": [ed.InfectionFeedback(0.5)]},
    "Other controllers": {"interventions": [Idle()]},
    "Motion that depends on infection": {"interventions": [TESTING]},
}


def cells():
    table = re.search(r"^\| Model \| agents.*?\n\n", text("backends.md"), re.S | re.M)[0]
    (_, *backends), _, *rows = (line[2:-2].split(" | ") for line in table.strip().splitlines())
    return [(row[0], *cell) for row in rows for cell in zip(backends, row[1:], strict=True)]


@pytest.mark.parametrize(("model", "backend", "holds"), cells())
def test_every_cell_of_the_table_of_back_ends(model, backend, holds):
    made = scenario(bouncing(4), duration=1.0, **ROWS[model])
    if holds == "yes":
        assert 0 < ed.run(made, backend).prevalence[-1] < 1
    else:
        with pytest.raises(ed.UnsupportedError, match=r"(?i)\b(use|remove|replay)\b"):
            ed.run(made, backend)
