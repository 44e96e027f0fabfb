"""What must not change an estimate, for every kind of array."""

import functools

import numpy as np
import pytest
import torch
from helpers import ARRAYS, ceiling_scene, errors, sample, with_arrays
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import torchrs

pytestmark = pytest.mark.parametrize("kind", [*ARRAYS, "single"])
few = settings(max_examples=3)


@functools.cache
def case(kind):
    scene = ceiling_scene() if kind == "single" else with_arrays(sample("raytraced_office")[0], kind)
    data = torchrs.simulate(scene, 6, 30, seed=1, scatterers=0, dtype=torch.complex128)
    return scene, data, estimated(scene, data.y)


def estimated(scene, y):
    return torchrs.Estimator(scene, scatterers=0, precision="double")(y)


def test_the_estimates_are_right(kind):
    scene, data, base = case(kind)
    assert (errors(base, data) < 4 * torchrs.bounds(scene, data.position, 30).position).all()


@few
@given(st.floats(-100, 100), st.floats(-3, 3))
def test_scaling_y(kind, exponent, phase):
    scene, data, base = case(kind)
    found = estimated(scene, data.y * (10**exponent * np.exp(1j * phase)))
    torch.testing.assert_close(found.position, base.position, atol=1e-7, rtol=0)


@few
@given(st.randoms(use_true_random=False))
def test_reordering_the_stripes(kind, random):
    scene, data, base = case(kind)
    order = random.sample(range(len(scene.stripes)), len(scene.stripes))
    found = estimated(scene.replace(stripes=[scene.to_dict()["stripes"][n] for n in order]), data.y[:, order])
    torch.testing.assert_close(found.position, base.position, atol=1e-7, rtol=0)
    torch.testing.assert_close(found.line_of_sight, base.line_of_sight[:, order], atol=1e-4, rtol=0)


@few
@given(st.tuples(*[st.floats(-3000, 3000)] * 3), st.floats(0, 360))
def test_moving_and_turning_the_site(kind, shift, degrees):
    scene, data, base = case(kind)
    turn = Rotation.from_euler("z", degrees, degrees=True).as_matrix().T
    values = scene.to_dict()
    for part in values["stripes"] + values["walls"]:
        part |= {key: part[key] @ turn + shift for key in ("position", "antenna_positions", "point") if key in part}
        part |= {"azimuth_deg": part["azimuth_deg"] + degrees} if "azimuth_deg" in part else {}
        part |= {"normal": part["normal"] @ turn} if "normal" in part else {}
    corners = np.stack(np.meshgrid(*values["region"].values()), -1).reshape(-1, 3) @ turn + shift
    values["region"] = dict(zip("xyz", np.stack([corners.min(0), corners.max(0)], 1), strict=True))
    values["ue_height_m"] += shift[2]
    found = estimated(torchrs.Scene.from_dict(values), data.y)
    # Another search box gives another grid, and so another start.
    np.testing.assert_allclose(found.position, base.position.numpy() @ turn + shift, atol=2e-5, rtol=0)
