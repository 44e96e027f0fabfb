"""Mistakes in a scene: those that are refused, and those that `torchrs scene` warns of."""

import json
from pathlib import Path

import numpy as np
import pytest
from small_room import ROOM

import torchrs
from torchrs._scene.moving import with_stripes_moved

VALUES = ROOM.to_dict()
STRIPES = VALUES["stripes"]
OUTLINE = [[0, 0], [6, 0], [6, 4.5], [0, 4.5]]
ANTENNAS = [[1, 1, 2], [1.04, 1, 2]]


def room(**changes):
    return {"room": {"outline": OUTLINE, "height_m": 3} | changes}


def with_stripe(**stripe):
    return {"stripes": [*STRIPES, stripe]}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (room(outline=[[0, 0], [6, 0], [6, 0], [0, 4]]), "corners 1 and 2 are in one place"),
        (room(outline=[[0, 0], [0.01, 0], [0, 0.01]]), "encloses no area"),
        (room(outline=[[0, 0], [6000, 0], [0, 4500]]), "spans 6000 m.* are its units metres"),
        (room(floor_m=3), "'floor_m' must lie below 'height_m'"),
        (room(predictability=[1, 1, 1, 1, 1]), "'predictability' needs a value for each corner's wall"),
        ({"region": {"x": [7, 9], "y": [0, 4], "z": [0, 3]}}, "'region' lies outside 'room'"),
        ({"array": {"spacing_m": 0.04}}, "'array' has no size"),
        ({"array": {"antennas": 4}}, "needs exactly one of 'spacing_m' and 'spacing_wavelengths'"),
        ({"array": {"columns": 40, "rows": 40, "spacing_m": 0.04}}, "is 1,600; the limit is 1,024"),
        ({"array": {"columns": 2, "rows": 2, "spacing_m": 0.04, "wavefront": "azimuth"}}, "for level line arrays"),
        ({"subcarriers": {"count": 2, "indices": [0, 1], "spacing_hz": 1e6}}, "'indices' replaces 'count'"),
        ({"subcarriers": {"indices": [-4000, 0], "spacing_hz": 1e6}}, "reach below 0 Hz"),
        (
            {"subcarriers": {"count": 4000, "spacing_hz": 1e4}, "array": {"antennas": 1000, "spacing_m": 0.004}},
            "is 20,000,000; the limit is 16,777,216",
        ),
        (
            {"subcarriers": {"count": 5000, "spacing_hz": 1e4}, "dense_multipath": {"dnr_db": 0, "decay_m": 5}},
            "with 'dense_multipath' the limit is 4096 subcarriers",
        ),
        (with_stripe(antenna_positions=ANTENNAS, position=[1, 1, 2]), "'antenna_positions' replaces 'position'"),
        (with_stripe(antenna_positions=ANTENNAS, array={"antennas": 3}), "lists 2 antennas, but its 'array' has 3"),
    ],
)
def test_a_contradiction_is_refused(changes, message):
    with pytest.raises(torchrs.InputError, match=message):
        torchrs.Scene.from_dict(VALUES | changes)


def test_a_dict_is_no_scene():
    with pytest.raises(torchrs.InputError, match="a preset's name or a path, not dict"):
        torchrs.Scene.load(VALUES)


def test_a_closed_outline_and_keys_of_none_change_nothing():
    stripes = [stripe | {"antenna_positions": None} for stripe in STRIPES]
    scene = ROOM.replace(stripes=stripes, **room(outline=[*OUTLINE, OUTLINE[0]]))
    np.testing.assert_array_equal(torchrs.simulate(scene, 2, seed=0).y, torchrs.simulate(ROOM, 2, seed=0).y)


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({}, None),
        ({"walls": [{"ends": [[3, 1], [3, 2]]}]}, None),
        ({"stripes": STRIPES[:3]}, "With fewer than 4 stripes, no spare phase"),
        ({"subcarriers": {"count": 12, "spacing_hz": 3e7}}, "Delays repeat every 9.99 m"),
        (with_stripe(**STRIPES[1]), "stripes[1] and stripes[5] have the same position"),
        (with_stripe(position=[303, 2.25, 1.5], azimuth_deg=90), "stripes[5] is 300 m from the region"),
        (with_stripe(position=[7, 2, 2], azimuth_deg=90), "m outside 'room.outline'"),
        (
            {"region": {"x": [1, 5], "y": [0, 4], "z": [0, 3]}, "walls": [{"point": [0.5, 0, 0], "normal": [1, 0, 0]}]},
            "A stripe is behind walls[0]",
        ),
    ],
)
def test_a_likely_mistake_gets_one_warning(cli, changes, warning):
    Path("a.json").write_text(json.dumps(VALUES | changes))
    code, out, _ = cli("scene", "a.json")
    warnings = [line for line in out.splitlines() if line.startswith("warning:")]
    assert code == 0
    assert [warning in line for line in warnings] == ([True] if warning else [])


def test_listed_antennas_move_and_rotate_about_their_centre():
    scene = ROOM.replace(stripes=[{"antenna_positions": ANTENNAS}])
    (stripe,) = with_stripes_moved(scene, np.array([[1, 2, 0]]), np.array([np.pi / 2])).stripes
    np.testing.assert_allclose(stripe.antenna_positions, [[2.02, 2.98, 2], [2.02, 3.02, 2]])
