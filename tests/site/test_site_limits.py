"""Calibrations and surveys with little to go on, and what they refuse."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import ceiling_scene, errors, hardware
from plain_measurements import SITE, measured
from small_room import ROOM, SPOTS

import torchrs
from torchrs._model.signal import SignalModel
from torchrs._scene.moving import translated
from torchrs._scene.sections import Tolerance
from torchrs._site.calibration.offsets import blank_calibration
from torchrs._site.labels.agreement import is_significant
from torchrs._site.labels.faults import examine_snapshots
from torchrs._site.mapping.surfaces import reflecting_stretch
from torchrs._site.resampled import calibration_on_scene_columns
from torchrs._site.survey.located_walk import _aperture_rows
from torchrs._site.survey.origin import translated_calibration
from torchrs._site.survey.result import _weak_stripe_concerns
from torchrs._site.survey.room_report import _without_slipped
from torchrs._site.survey.sightings import Sightings

ROWS = measured(24)
DELAYS = replace(ROWS, cosines=None, cosines_std=None, phase=None, phase_std=None, carrier_hz=None)
CEILING = ceiling_scene()
BELOW = torchrs.simulate(CEILING, 40, 25, seed=0, scatterers=0)
WIDE = ROOM.replace(subcarriers={"count": 400, "spacing_hz": 180e3, "first_index": -200})
REFUSALS = {
    "Pass them as `position`": lambda: torchrs.calibrate(ROOM, SPOTS.y),
    "Measurements need none": lambda: torchrs.calibrate(SITE, ROWS, clock_offset=0.0),
    "a row with a finite position": lambda: torchrs.calibrate(SITE, ROWS, math.nan * ROWS.position),
    "nothing that 'sync: none' lets it calibrate": lambda: torchrs.calibrate(SITE.replace(sync="none"), DELAYS),
    "finite, non-zero values": lambda: torchrs.calibrate(ROOM, 0 * SPOTS.y[:2], SPOTS.position[:2]),
    "and a finite position": lambda: torchrs.calibrate(ROOM, SPOTS.y[:2], math.nan * SPOTS.position[:2]),
    "a snapshot with finite": lambda: torchrs.calibrate(WIDE, torch.ones(0, *WIDE.shape) * 1j, torch.ones(0, 3)),
    "time.*40": lambda: torchrs.calibrate(ROOM, SPOTS.y, SPOTS.position, time=[0, 1]),
    "needs a walk or known positions": lambda: torchrs.survey(ROOM, SPOTS.y),
    "8 distinct spots or more; this file has 0": lambda: torchrs.survey(CEILING, BELOW.y, interval=0.1),
}


@pytest.mark.parametrize("words", REFUSALS)
def test_a_refusal_names_its_cause(words):
    with pytest.raises(torchrs.InputError, match=words):
        REFUSALS[words]()


def test_measurements_at_one_spot_give_the_cables_and_keep_the_usual_deviations():
    cables = torch.tensor([0, 3e-9, -2e-9, 5e-9, 1e-9])
    rows = measured(20, position=np.tile([2.0, 2.0, 1.0], (20, 1)))
    calibration = torchrs.calibrate(SITE, replace(rows, delay=rows.delay + cables))
    estimate = torchrs.locate(SITE, replace(DELAYS, delay=DELAYS.delay + cables), calibration=calibration)
    assert errors(estimate, ROWS).median() < 0.1
    assert calibration.measurements.delay_std.min() > 2 * rows.delay_std


def test_phases_alone_are_calibrated():
    offsets = torch.arange(5.0)[:, None]
    shifted = replace(ROWS, phase=ROWS.phase + offsets)
    calibration = torchrs.calibrate(SITE, replace(shifted, delay=None, delay_std=None, cosines=None, cosines_std=None))
    assert errors(torchrs.locate(SITE, shifted, calibration=calibration), ROWS).median() < 0.01


def test_single_antennas_are_calibrated_at_one_spot():
    data = torchrs.simulate(CEILING, None, 25, 0, position=[[2.0, 1.5, 0.7]] * 12, scatterers=0)
    calibration = torchrs.calibrate(CEILING, data.y * hardware(CEILING), data.position)
    estimate = torchrs.Estimator(CEILING, calibration=calibration)(BELOW.y[:8] * hardware(CEILING))
    assert not calibration.poor
    assert errors(estimate, BELOW[:8]).median() < 0.02


def test_labels_are_tested_after_the_calibration_and_without_unreadable_times():
    calibration = blank_calibration(ROOM)
    calibration.phases += torch.arange(20.0).view(5, 4) ** 2
    y = SPOTS.y * torch.exp(1j * calibration.phases)[..., None]
    verdict = examine_snapshots(ROOM, y, None, SPOTS.position[:, [1, 0, 2]], ["noon"] * 40, None, calibration)
    assert "fit as (y, x, z)" in verdict.messages[0]


def test_a_gain_in_too_few_stretches_is_never_significant():
    gain = 1 + 0.01 * torch.arange(40.0)
    assert is_significant(gain, 10, 1)
    assert not is_significant(gain.masked_fill(torch.arange(40) >= 8, math.nan), 10, 1)


@pytest.mark.parametrize(("learned_has_gains", "applied_has_gains"), [(True, True), (True, False), (False, True)])
def test_two_calibrations_in_a_row_correct_as_their_product(learned_has_gains, applied_has_gains):
    random = np.random.default_rng(0)

    def drawn(has_gains):
        phases = torch.tensor(random.uniform(-3, 3, (5, 4)))
        blank = blank_calibration(ROOM)
        calibration = replace(blank, phases=phases, delays=torch.tensor(random.normal(0, 1e-8, blank.delays.shape)))
        if has_gains:
            calibration.gains = torch.tensor(random.uniform(0.5, 2, (5, 4)))
            calibration.band_response = torch.tensor(np.exp(random.normal(0, 0.3, (12, 2)) @ [1, 1j]))
        return calibration

    learned = drawn(learned_has_gains)
    applied = drawn(applied_has_gains)
    both = calibration_on_scene_columns(learned, ROOM, applied)
    torch.testing.assert_close(both.correction(ROOM), learned.correction(ROOM) * applied.correction(ROOM))


def test_a_map_moves_with_its_scene():
    calibration = replace(blank_calibration(ROOM), map_points=SPOTS.position)
    moved = translated_calibration(calibration, np.array([300.0, -100.0]))
    from_stripe = moved.map_points - torch.tensor(moved.scene.stripes[0].position).double()
    np.testing.assert_allclose(from_stripe, SPOTS.position.numpy() - ROOM.stripes[0].position, atol=1e-4)


def test_stripes_without_a_clock_are_surveyed_far_from_the_origin_on_top_of_a_calibration():
    shift = np.array([3000.0, -1000.0])
    true_scene = WIDE.replace(sync="none", room=None, walls=[], region=ROOM.region)
    data = torchrs.simulate(true_scene, 24, 35, seed=0, scatterers=0)
    scene = translated(true_scene, shift)
    calibration = blank_calibration(scene)
    calibration.phases += torch.arange(20.0).view(5, 4) ** 2
    y = data.y * torch.exp(1j * calibration.phases)[..., None]
    data.position += torch.tensor([*shift, 0])
    site = torchrs.survey(scene, y, position=data.position, calibration=calibration)
    estimate = torchrs.Estimator(site.scene, calibration=site.calibration, scatterers=0)(y[:6])
    assert site.shifts.abs().max() < 0.05
    assert errors(estimate, data[:6]).median() < 0.05


def test_without_a_shared_clock_known_clock_offsets_change_no_delay():
    scene = WIDE.replace(sync="none")
    data = torchrs.simulate(scene, 3, 35, seed=0, scatterers=0)
    calibration = torchrs.calibrate(scene, data.y, data.position, clock_offset=data.clock_offset)
    assert calibration.delays.abs().max() < 1e-9


def test_single_antennas_keep_their_scene_and_lose_their_trust_for_wrong_labels():
    with pytest.warns(UserWarning) as caught:
        site = torchrs.survey(CEILING, BELOW.y, position=BELOW.position[:, [1, 0, 2]])
    assert str(caught[0].message).startswith("label_order")
    assert site.scene.tolerance is None
    assert site.calibration.poor
    assert not site.walk.confidence.any()


def test_three_stripes_are_surveyed_from_scattered_spots_of_which_most_are_unknown():
    scene = ROOM.replace(stripes=ROOM.stripes[:3], room=None, region=ROOM.region)
    data = torchrs.simulate(scene, 48, 30, seed=0, scatterers=0)
    position = data.position.clone()
    position[12:] = math.nan
    site = torchrs.survey(scene, data.y, position=position)
    horizontal_std = float(site.shift_std[:, :2].square().mean().sqrt())
    assert site.shifts[:, :2].abs().max() < 0.05
    assert horizontal_std / 5 < site.scene.tolerance.stripe_position_m < 3 * horizontal_std


def test_stripes_that_a_survey_knows_no_better_than_the_tape_are_named():
    stds = np.full((5, 4), 0.002)
    tape = Tolerance(stripe_position_m=0.05)
    assert _weak_stripe_concerns(stds, tape) == []
    stds[[0, 2, 3], :2] = 0.05
    (concern,) = _weak_stripe_concerns(stds, tape)
    assert "says little about stripe 0, 2, 3." in concern


def test_only_a_searched_finite_wall_that_may_have_slipped_loses_its_prediction():
    walls = [{"ends": [[0.5, y], [2.0, y]], "predictability": 0.8} for y in (1.0, 2.0, 3.0)]
    scene = _without_slipped(ROOM.replace(walls=walls), range(1, 3), [1.0, 1.0, 1e-4])
    assert [wall.predictability for wall in scene.walls] == [0.8, 0, 0.8]


@pytest.mark.parametrize(("length", "weight", "is_wall"), [(2.0, 50, True), (0.2, 50, False), (2.0, 0, False)])
def test_a_wall_is_the_stretch_that_reflects_if_that_is_long_enough(length, weight, is_wall):
    along = torch.linspace(-2, 2, 400).double()[:, None]
    information = torch.full_like(along, weight)
    terms = information * (along.abs() < length / 2) * 0.5j
    plane = torch.tensor([0, 1, 0, 0]).double()
    mirror = SimpleNamespace(plane=plane, along=along, matched=lambda _: (terms, information))
    aperture = SimpleNamespace(model=SignalModel(ROOM), position=torch.tensor([[3, 2, 1.2]]).double())
    ends = reflecting_stretch(aperture, mirror)
    if is_wall:
        np.testing.assert_allclose(sorted(ends.tolist()), [[2, 0], [4, 0]], atol=0.11)
    else:
        assert ends is None


def test_a_long_walks_aperture_is_blocks_of_neighbours_from_its_start_to_its_end():
    position = torch.arange(2000.0)[:, None] * torch.tensor([ROOM.wavelength, 0, 0]).double()
    rows = _aperture_rows(position, ROOM.wavelength)
    assert (rows[0], rows[-1], len(rows)) == (0, 1999, 384)
    assert (np.diff(rows.reshape(-1, 16)) == 1).all()


def test_swapped_axes_are_named_where_no_single_snapshot_can_be_placed():
    data = torchrs.simulate(ROOM, 200, -4, seed=0, scatterers=0)
    (message,) = examine_snapshots(ROOM, data.y, None, data.position[:, [1, 0, 2]], None, None).messages
    assert "fit as (y, x, z)" in message


@pytest.mark.parametrize("seed", [0, 1, 10])
def test_a_calibration_of_sound_delays_and_angles_is_never_worse_than_none(seed):
    rows = replace(measured(10, seed), phase=None, phase_std=None, carrier_hz=None)
    calibration = torchrs.calibrate(SITE, rows)
    assert calibration.held_out_median <= calibration.uncalibrated_median


def test_a_walk_has_no_pairs_further_apart_than_its_length():
    walk = SimpleNamespace(times=np.arange(3.0), ues=np.zeros(3))
    np.testing.assert_array_equal(Sightings.pairs(walk, np.arange(3), 2), [[0], [2]])
    np.testing.assert_array_equal(Sightings.pairs(walk, np.arange(3), 3), [[], []])
