"""The simulator, the bounds and the losses name what is wrong with their arguments."""

import numpy as np
import pytest
import torch
from helpers import bare_room

import torchrs

PAPER = torchrs.Scene.load("paper")
COLUMNS = PAPER.shape[2]
WIDE_ARRAYS = PAPER.replace(array={"antennas": 256, "spacing_m": 0.001})
UE = [3.0, 2.0, 1.0]
OUTSIDE_ITS_ROOM = {"region": {"x": [4, 6], "y": [3, 5], "z": [0, 3]}}
L_SHAPE = {"outline": [[0, 0], [6, 0], [6, 2], [3, 2], [3, 5], [0, 5]], "height_m": 3}


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: torchrs.simulate(PAPER, position="here"), "position must be an array of numbers"),
        (lambda: torchrs.simulate(PAPER, pilots=np.ones((2, COLUMNS + 1))), rf"expects \[B, {COLUMNS}\]"),
        (lambda: torchrs.simulate(PAPER, pilots=np.zeros((2, COLUMNS))), "row of pilots holds only zeros"),
        (lambda: torchrs.simulate(PAPER, blocked=1.5), "blocked must be a probability"),
        (lambda: torchrs.simulate(PAPER, draw_tolerance=True), "no 'tolerance' to draw"),
        (lambda: torchrs.simulate(PAPER, dtype=torch.float32), "dtype must be torch.complex64"),
        (lambda: torchrs.simulate(PAPER, device="the big one"), "not a device's name"),
        (lambda: torchrs.simulate_walks(PAPER, interval=0), "A walk needs an interval"),
        (lambda: torchrs.simulate_walks(WIDE_ARRAYS, 60_000, 1), "over 8 GiB"),
        (lambda: torchrs.bounds(PAPER, np.zeros((0, 3))), "position is empty"),
        (lambda: torchrs.bounds(PAPER, UE, stripe_positions=np.zeros((2, 3))), "stripe_positions must be real"),
        (lambda: torchrs.ncp_loss(PAPER, torchrs.Measurements(delay=torch.zeros(1, 4)), UE, 0), "needs snapshots"),
    ],
)
def test_a_bad_argument_is_named(call, words):
    with pytest.raises(torchrs.InputError, match=words):
        call()


def test_a_region_outside_its_room_has_no_place_for_a_ue():
    stripes = [{"position": [0.02, y, 2], "azimuth_deg": -90} for y in (1, 4)]
    scene = bare_room("five_stripes").replace(room=L_SHAPE, stripes=stripes, **OUTSIDE_ITS_ROOM)
    with pytest.raises(torchrs.InputError, match="No part of 'region'"):
        torchrs.simulate(scene, 1)


def test_a_comb_that_has_none_of_the_columns_is_refused():
    scene = PAPER.replace(subcarriers={"spacing_hz": 30e3, "indices": list(range(0, 192, 4))})
    with pytest.raises(torchrs.InputError, match="None of the scene's subcarriers lies on comb 4"):
        torchrs.srs_pilots(scene, 4, comb_offset=1)


def test_a_single_snapshot_has_no_length():
    with pytest.raises(TypeError, match="no length"):
        len(torchrs.simulate(PAPER, 2, seed=0)[0])
