import subprocess
import sys
import textwrap
import time

import pytest

import epidrift as ed


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    """Each test gets its own default cache."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def scenario():
    return ed.Scenario(
        disease=ed.SIS(infection_rate=1.0, healing_rate=0.5),
        network=ed.Line(4),
        initial=ed.Initial(infected=[0]),
        duration=2.0,
        report_every=0.5,
    )


@pytest.fixture
def start_script(tmp_path):
    """Start Python on a script that has no `__main__` guard, and end it with the test."""
    started = []

    def start(source, *arguments, **options):
        (tmp_path / "script.py").write_text(textwrap.dedent(source), encoding="utf-8")
        command = [sys.executable, "script.py", *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen(command, cwd=tmp_path, **pipes, **options))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


@pytest.fixture
def wait_until():
    def wait(condition, seconds=240):
        deadline = time.monotonic() + seconds
        while not (found := condition()):
            assert time.monotonic() < deadline, "It never happened."
            time.sleep(0.02)
        return found

    return wait
