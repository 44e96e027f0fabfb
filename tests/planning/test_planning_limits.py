"""Plans that have no position to judge, and moves that a scene refuses."""

import numpy as np
import pytest
import torch
from small_room import ROOM

import torchrs
from torchrs._model.signal import SignalModel
from torchrs._planning import placing, prediction
from torchrs._scene.layout import mounts


def test_coverage_needs_a_position_in_the_room():
    with pytest.raises(torchrs.InputError, match="position is empty"):
        torchrs.coverage(ROOM, sdnr_db=10, position=np.empty((0, 3)))
    triangle = {"outline": [[0, 0], [6, 0], [0, 4.5]], "height_m": 3}
    beside_it = {"x": [5, 6], "y": [3.5, 4.5], "z": [0, 3]}
    with pytest.raises(torchrs.InputError, match=r"No part of 'region' lies inside 'room.outline'"):
        torchrs.coverage(ROOM.replace(room=triangle, region=beside_it), sdnr_db=10)


def test_a_move_that_the_scene_refuses_is_passed_over(monkeypatch):
    refused_moves = []

    def refuse(*move):
        refused_moves.append(move)
        raise torchrs.InputError("The stripe lies in a wall.")

    monkeypatch.setattr(placing, "with_stripes_moved", refuse)
    monkeypatch.setattr(placing, "MOVES", 3)
    monkeypatch.setattr(placing, "MAP_POSITIONS", 20)
    assert torchrs.place_stripes(ROOM, 10) == ROOM
    assert refused_moves


def test_a_free_stripe_keeps_away_from_the_walls():
    scene = ROOM.replace(room={"outline": [[0, 0], [6, 0], [6, 4.5], [0, 4.5]], "height_m": 3})
    mount = mounts(scene)[0]

    def move_to(x):
        step = np.array([x, 2.0]) - mount.centre[:2]
        return placing._move_over_floor(SignalModel(scene), mount, step, np.random.default_rng(0))

    assert move_to(0.4) is not None
    assert move_to(0.2) is None


def test_large_covariances_are_worked_on_a_position_at_a_time(monkeypatch):
    batch_sizes = []

    def record(covariance, *_):
        batch_sizes.append(len(covariance))
        return covariance.new_ones(len(covariance))

    monkeypatch.setattr(prediction, "fix_probability", record)
    monkeypatch.setattr(prediction, "CHUNK_ENTRIES", 1)
    position = torch.tensor([[2.0, 2.0, 1.0], [3.0, 2.0, 1.0]], dtype=torch.float64)
    prediction.predict_fixes(SignalModel(ROOM), position, torch.zeros(2, dtype=torch.float64), 0.0)
    assert batch_sizes == [1, 1]
