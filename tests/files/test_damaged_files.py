"""Whatever a file holds, reading it gives a result or an InputError."""

import contextlib
from pathlib import Path

import numpy as np
import pytest
from foreign_files import FORMATS, SCENE, Y, write
from hypothesis import given, settings
from hypothesis import strategies as st

import torchrs


def loaded(path, **options):
    return torchrs.load_snapshots(path, SCENE, **options)


def result_or_input_error(read):
    with contextlib.suppress(torchrs.InputError):
        return read()


ARRAYS = st.builds(
    lambda shape, kind: np.ones(shape).astype(kind),
    st.lists(st.sampled_from([0, 1, 2, 3, 4, 5, 8, 20]), max_size=5),
    st.sampled_from(["c8", "f8", "i4", "?", "U2"]),
)


@settings(max_examples=200)
@given(
    st.dictionaries(st.sampled_from(["y", "H", "pilots", "position", "time", "ue", "scatterers", "blocked"]), ARRAYS),
    st.booleans(),
)
@pytest.mark.filterwarnings("ignore:.*equal length")
def test_any_arrays_give_snapshots_or_an_input_error(tmp_path, arrays, valid):
    path = write(tmp_path, "npz", **arrays | ({"y": Y} if valid else {}))
    data = result_or_input_error(lambda: loaded(path))
    assert data is None or data.y.shape[1:] == SCENE.shape
    assert result_or_input_error(lambda: torchrs.load_estimate(path)) is None


@settings(max_examples=100)
@given(
    st.sampled_from([kind for kind in FORMATS if "mat" not in kind]),
    st.integers(0, 2000),
    st.binary(min_size=1, max_size=4),
)
def test_any_damage_gives_snapshots_or_an_input_error(tmp_path, kind, place, damage):
    path = write(tmp_path, kind, y=Y)
    with path.open("r+b") as file:
        file.seek(place)
        file.write(damage)
    data = result_or_input_error(lambda: loaded(path))
    assert data is None or data.y.shape[1:] == SCENE.shape


@settings(max_examples=100)
@given(st.sampled_from(FORMATS), st.floats(0, 0.99))
def test_a_truncated_file_gets_one_line(tmp_path, kind, share):
    path = write(tmp_path, kind, y=Y)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(torchrs.InputError, match=r"^[^\n]*data\.[^\n]*$"):
        torchrs.load_snapshots(path, SCENE)


@settings(max_examples=300)
@given(st.lists(st.sampled_from([*'xyz,;\t \n\n"#.-e1209', "nan", "snapshot", "\0"])).map("".join))
def test_any_text_gives_positions_or_an_input_error(tmp_path, text):
    Path(tmp_path / "a.csv").write_text(text)
    found = result_or_input_error(lambda: torchrs.load_positions(tmp_path / "a.csv", SCENE, 2))
    assert found is None or found.shape == (2, 3)
