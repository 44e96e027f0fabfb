"""Spots, the ways to split rows, and the hold-out test."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from small_room import ROOM, SPOTS

from torchrs._site.held_out import every_fourth_spot, halves, held_out_errors, hold_out, is_poor, wedges
from torchrs._site.spots import count_spots, spot_numbers

POSITION = np.random.default_rng(0).uniform([0, 0, 1], [6, 3, 1], (240, 3))


@pytest.mark.parametrize(("rows", "std"), [(3, 0.005), (6, 0.005), (200, 0.005), (20, 0.01)])
def test_three_spots_with_jitter_are_three_spots(rows, std):
    jitter = np.random.default_rng(0).normal(0, std, (3 * rows, 3))
    position = SPOTS.position[:3].repeat(rows, 1).numpy() + jitter
    assert count_spots(position, ROOM.wavelength) == count_spots(position, 0.01) == 3
    assert count_spots(SPOTS.position.numpy(), ROOM.wavelength) == 40


def test_a_spot_is_held_out_with_all_its_rows():
    position = np.r_[np.tile(SPOTS.position.numpy(), (3, 1)), [[np.nan] * 3]]
    ((is_fitted, is_tested),) = every_fourth_spot(spot_numbers(position, ROOM.wavelength))
    assert is_tested.sum() == 30
    assert is_fitted.sum() == 90
    assert cdist(position[is_fitted], position[is_tested]).min() > 0.025


def test_halves_are_tested_beyond_a_gap_and_never_at_unknown_positions():
    position = np.r_[POSITION, [[np.nan] * 3]]
    splits = halves(position, wavelength=0.5)
    assert len(splits) == 4
    for is_fitted, is_tested in splits:
        assert is_fitted.sum() == 120
        assert 0.3 < cdist(position[is_fitted], position[is_tested]).min() < 0.5


def test_an_area_that_is_smaller_than_the_gap_has_no_halves():
    assert halves(POSITION / 100, wavelength=0.5) == []
    assert held_out_errors([], lambda *_: 1 / 0).shape == (0,)


def test_wedges_are_two_opposite_stretches_of_a_loop():
    angle = (np.arange(120) + 0.5) * 2 * np.pi / 120
    loop = np.c_[np.cos(angle), np.sin(angle), 0 * angle]
    ((is_fitted, is_tested),) = wedges(loop)
    assert (is_fitted != is_tested).all()
    assert is_tested.sum() == 20
    assert (is_tested != np.roll(is_tested, 1)).sum() == 4
    assert (is_tested == np.roll(is_tested, 60)).all()


@pytest.mark.parametrize("most_tested", [7, 1000])
def test_a_fit_that_only_remembers_its_rows_is_found_out(most_tested):
    def errors_at(remembered, rows):
        return cdist(POSITION[rows], remembered).min(1)

    splits = halves(POSITION, wavelength=0.5)
    trials = hold_out(splits, lambda is_fitted: POSITION[is_fitted], most_tested)
    errors = held_out_errors(trials, errors_at)
    assert errors.min() > 0.3
    assert len(errors) == sum(min(most_tested, split.is_tested.sum()) for split in splits)


def test_errors_are_poor_if_they_are_not_far_under_a_guess():
    guess_error = np.median(np.linalg.norm(POSITION - [3, 1.5, 1], axis=1))
    assert not is_poor(np.full(9, 0.4 * guess_error), POSITION)
    assert is_poor(np.full(9, 0.6 * guess_error), POSITION)
    assert is_poor(np.array([0, np.nan, np.nan]), POSITION)
    assert is_poor(np.zeros(0), POSITION)
    assert not is_poor(np.full(9, 0.2), POSITION / 100)
