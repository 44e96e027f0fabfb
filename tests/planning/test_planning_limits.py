"""Plans that have no position to judge, and moves that a scene refuses."""

import numpy as np
import pytest
from small_room import ROOM

import torchrs
from torchrs._planning import placing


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
