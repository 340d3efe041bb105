"""Array files and saved results that are cut short, empty, or of the wrong sort."""

import io

import h5py
import numpy as np
import pytest
from scipy.io import savemat

import epidrift as ed

WEIGHTS = 1 - np.eye(4)
SAVERS = {
    "npy": np.save,
    "npz": lambda stream, array: np.savez(stream, a=array),
    "mat": lambda stream, array: savemat(stream, {"a": array}),
}


def saved(suffix, array):
    SAVERS[suffix](stream := io.BytesIO(), array)
    return stream.getvalue()


@pytest.fixture
def result_file(tmp_path):
    scenario = ed.Scenario(
        disease=ed.SIS(infection_rate=1.0, healing_rate=1.0),
        network=ed.Star(agents=3),
        initial=ed.Initial(infected=[0]),
        duration=1.0,
    )
    ed.save_result(ed.run(scenario, "meanfield"), path := tmp_path / "result.nc")
    return path


@pytest.mark.parametrize("suffix", SAVERS)
def test_an_array_file_cut_anywhere_is_refused(write, suffix):
    whole = saved(suffix, WEIGHTS)
    for size in range(0, len(whole), 7):
        with pytest.raises(ed.ScenarioError, match=rf"cut\.{suffix}"):
            ed.read_network(write(whole[:size], f"cut.{suffix}"))


@pytest.mark.parametrize("suffix", SAVERS)
@pytest.mark.parametrize(
    ("array", "words"),
    [
        (WEIGHTS.astype(object), "Python objects|cell array"),
        (WEIGHTS + 1j, "real numbers"),
        (np.ones((2, 2, 2)), "rows and columns"),
        (np.ones((0, 0)), "rows and columns"),
    ],
)
def test_an_array_of_the_wrong_sort_is_refused(write, suffix, array, words):
    with pytest.raises(ed.ScenarioError, match=words):
        ed.read_network(write(saved(suffix, array), f"odd.{suffix}"))


def test_objects_beside_a_matrix_are_left_alone(tmp_path):
    np.savez(path := tmp_path / "both.npz", weights=WEIGHTS, about=np.array([{}]))
    assert (ed.read_network(path).weights.toarray() == WEIGHTS).all()


def test_a_result_that_is_cut_or_is_another_file_is_refused(write, result_file):
    whole = result_file.read_bytes()
    for data in (b"", whole[:5], whole[: len(whole) // 2], whole[:-3], saved("npy", WEIGHTS)):
        with pytest.raises(ed.ScenarioError, match=r"bad\.nc .* a saved result"):
            ed.load_result(write(data, "bad.nc"))


@pytest.mark.parametrize("part", ["prevalence", "scenario_arrays"])
def test_a_result_says_which_part_it_lacks(result_file, part):
    with h5py.File(result_file, "r+") as file:
        del file[part]
    with pytest.raises(ed.ScenarioError, match=f"lacks {part}"):
        ed.load_result(result_file)
