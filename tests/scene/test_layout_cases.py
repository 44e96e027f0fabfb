"""Which way listed antennas face, which corners make walls, and when a scene gets a warning."""

import numpy as np
import pytest

from torchrs._scene import outline
from torchrs._scene.describe import concerns
from torchrs._scene.layout import mounts
from torchrs._scene.schema import _look_like_radians

ROOM = {"outline": [[0, 0], [5, 0], [5, 5], [0, 5]], "height_m": 3}


def facing(paper, antennas):
    scene = paper.replace(array={}, walls=[], room=ROOM, stripes=[{"antenna_positions": antennas}])
    return mounts(scene)[0].axes[2]


def test_a_line_on_the_ceiling_faces_down(paper):
    np.testing.assert_allclose(facing(paper, [[1, 1, 3], [1.04, 1, 3], [1.08, 1, 3]]), [0, 0, -1])


def test_a_tiny_line_with_rounded_positions_is_no_panel(paper):
    antennas = [[1, 1, 2], [1.001, 1.00005, 2], [1.002, 1, 2]]
    np.testing.assert_allclose(facing(paper, antennas), [0, 1, 0], atol=1e-6)


def test_a_corner_along_a_straight_wall_makes_no_second_wall():
    square = [(0, 0), (5, 0), (5, 5), (0, 5)]
    assert outline.edges([(0, 0), (2, 0), *square[1:]]) == outline.edges(square)


@pytest.mark.parametrize(("y", "warns"), [([0, 5], True), ([1.95, 5], False), ([0, 2.05], False)])
def test_stripes_in_a_line_warn_only_if_the_region_lies_on_both_sides(paper, y, warns):
    stripes = [{"position": [x, 2, 2], "azimuth_deg": 0} for x in (1, 2, 3, 4)]
    scene = paper.replace(stripes=stripes, region={"x": [0, 5], "y": y, "z": [0, 3]})
    assert any("mirror image" in concern for concern in concerns(scene)) == warns


@pytest.mark.parametrize(
    ("azimuths", "are_radians"),
    [([0, 1.57], True), ([0, 1.5], False), ([0.33, 3.47], True), ([0.33, 1.25], False), ([0.3, 3.5], False)],
)
def test_small_azimuths_are_radians_only_with_a_further_sign(azimuths, are_radians):
    assert _look_like_radians(azimuths) == are_radians
