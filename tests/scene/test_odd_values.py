"""Values that are of the wrong kind, or in the wrong unit."""

import contextlib

import numpy as np
import pytest
from foreign_files import SCENE, SNAPSHOTS, Y
from hypothesis import given, settings
from hypothesis import strategies as st

import torchrs

TRUTH = SNAPSHOTS.position.numpy()


def test_wrong_units_are_named(tmp_path):
    with pytest.raises(torchrs.InputError, match="millimetres"):
        torchrs.calibrate(SCENE, Y, 1000 * TRUTH)
    stripes = [stripe | {"azimuth_deg": np.radians(stripe["azimuth_deg"])} for stripe in SCENE.to_dict()["stripes"]]
    SCENE.replace(stripes=stripes).save(tmp_path / "a.yaml")
    with pytest.warns(UserWarning, match="radians"):
        torchrs.Scene.load(tmp_path / "a.yaml")


def paths_in(value, path=()):
    paths = [path]
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            paths += paths_in(value[key], (*path, key))
    return paths


def every_key():
    values = SCENE.replace(array={"columns": 2, "rows": 2, "spacing_m": 0.04}, tolerance={"ue_height_m": 0.1}).to_dict()
    values["array"]["element"] = {"beamwidth_deg": 80, "front_to_back_db": 20}
    values["stripes"][0] = {"antenna_positions": [[0, 1, 2], [0, 1.1, 2]]}
    values["stripes"][1] |= {"tilt_deg": 10, "array": {"antennas": 3}}
    return values | {
        "walls": values["walls"][:1],
        "sync": "clock",
        "room": {"outline": [[0, 0], [5, 0], [5, 5], [0, 5]], "height_m": 3},
    }


@settings(max_examples=400)
@given(
    st.sampled_from(paths_in(every_key())[1:]),
    st.recursive(
        st.none() | st.booleans() | st.floats() | st.integers(-3, 9) | st.text(max_size=3),
        lambda inner: st.lists(inner, max_size=3),
        max_leaves=6,
    ),
)
def test_any_value_gives_a_scene_that_simulates_or_an_input_error(path, value):
    values = every_key()
    part = values
    for key in path[:-1]:
        part = part[key]
    part[path[-1]] = value
    with contextlib.suppress(torchrs.InputError):
        data = torchrs.simulate(torchrs.Scene.from_dict(values), seed=0)
        assert data.y.isfinite().all()
