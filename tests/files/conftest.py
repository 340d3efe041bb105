import logging

import pytest


@pytest.fixture
def write(tmp_path):
    """Write text or bytes to a file, and give its path."""

    def write(content, name="data.csv"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def told(caplog):
    """All that the readers have said at a level or above."""
    caplog.set_level(logging.INFO, logger="epidrift.files")
    return lambda level=logging.INFO: "\n".join(
        record.getMessage() for record in caplog.records if record.levelno >= level
    )


@pytest.fixture
def warned(told):
    return lambda: told(logging.WARNING)


@pytest.fixture
def arcs():
    """A network as {(who infects, who is infected): weight}."""

    def arcs(network):
        labels, entries = network.roster().labels, network.weights.tocoo()
        return {
            (labels[j], labels[i]): weight
            for i, j, weight in zip(*entries.coords, entries.data, strict=True)
        }

    return arcs
