"""Confidence and coverage along tracks whose errors do not average out, and stripes that restart."""

import numpy as np
import pytest
import torch
from helpers import errors, fix_rate, sample, sure_and_wrong
from scoring import inside
from tracking import restarted

import torchrs
from torchrs._model.snapshots import join_snapshots
from torchrs._positioning.estimate import join_estimates

PAPER = torchrs.Scene.load("paper")
OFFICE = sample("raytraced_office")[0]
ANGLE = np.linspace(0, 4.5, 120)
ARC = np.c_[3.5 + 2.2 * np.cos(ANGLE), 2.75 + 1.7 * np.sin(ANGLE), 1 + 0 * ANGLE]
WALK = torchrs.simulate(OFFICE, None, 25, seed=0, position=ARC, scatterers=0)
WALK.time = 0.05 * torch.arange(120).double()
RESTARTED = OFFICE.replace(sync="frequency")


def drawn_site(random):
    """A box room with five or six stripes, and one error that it declares."""
    width, depth = random.uniform(4, 8, 2)
    walls = [((0.02, 0.3), -90), ((0.3, 0.02), 0), ((0.98, 0.6), 90), ((0.7, 0.98), 180), ((0.8, 0.02), 0)]
    key, size = [
        ("stripe_position_m", 0.01),
        ("stripe_azimuth_deg", 2),
        ("stripe_phase_rad", 0.3),
        ("stripe_delay_s", 1e-9),
        ("ue_height_m", 0.03),
        ("stripe_phase_drift_rad", 0.05),
    ][random.integers(6)]
    return torchrs.Scene.from_dict(
        {
            "carrier_hz": random.uniform(2e9, 5e9),
            "subcarriers": {"count": 12, "spacing_hz": random.uniform(1e6, 4e6)},
            "array": {"antennas": int(random.integers(4, 9)), "spacing_wavelengths": 0.5},
            "stripes": [
                {"position": [x * width, y * depth, random.uniform(2, 2.8)], "azimuth_deg": azimuth}
                for (x, y), azimuth in walls[: random.integers(4, 6)]
            ],
            "region": {"x": [0, width], "y": [0, depth], "z": [0, 3]},
            "ue_height_m": 1.1,
            "tolerance": {key: size},
        }
    )


def test_confidence_and_coverage_hold_over_drawn_sites_and_walks():
    random = np.random.default_rng(0)
    fixed = []
    confidence = []
    covered = []
    for seed in range(12):
        scene = drawn_site(random)
        options = {"interval": random.choice([0.005, 0.02, 0.1]), "speed": random.choice([0, 0.5, 1.5])}
        walk = torchrs.simulate_walks(scene, 3, 25, random.uniform(5, 25), seed, draw_tolerance=True, **options)
        track = torchrs.Tracker(scene, scatterers=0, causal=seed % 3 == 0)(walk.y, walk.time, walk.ue)
        fixed.append(errors(track, walk) < scene.wavelength / 4)
        confidence.append(track.confidence)
        covered.append(inside(track, walk.position)[fixed[-1]])
    fixed = torch.cat(fixed).double()
    confidence = torch.cat(confidence).double()
    covered = torch.cat(covered).double()
    assert ((confidence > 0.99) * (1 - fixed)).mean() <= 0.01
    assert covered.mean() >= 0.9
    assert abs(confidence.mean() - fixed.mean()) < 0.1
    assert (confidence > 0.99).double().mean() > 0.1


def test_stripes_that_are_off_as_declared_leave_no_false_certainty():
    scene = PAPER.replace(tolerance={"stripe_position_m": 0.01})
    walks = [torchrs.simulate_walks(scene, 4, 30, 10, seed, draw_tolerance=True) for seed in range(4)]
    track = join_estimates([torchrs.Tracker(scene, scatterers=0)(w.y, w.time, w.ue) for w in walks])
    walk = join_snapshots(walks)
    assert sure_and_wrong(scene, track, walk) <= 0.01
    assert fix_rate(scene, track, walk) > 0.7
    wrong = errors(track, walk) > scene.wavelength / 4
    assert track.confidence[wrong].mean() < 0.6  # without the tempering of the cycles' odds it is 0.66


@pytest.mark.parametrize("fault", [{}, {"drift": 0.1}, {"relock": True}], ids=["restart", "drift", "relock"])
def test_unknown_phases_are_learned(fault):
    scene = RESTARTED.replace(tolerance={"stripe_phase_drift_rad": fault.get("drift", 0)})
    track = torchrs.Tracker(scene, scatterers=0)(restarted(WALK, 0, **fault).y, WALK.time)
    assert fix_rate(scene, track, WALK) >= 0.95
    assert errors(track, WALK).median() < 5e-3
    assert sure_and_wrong(scene, track, WALK) == 0


def test_a_walker_lends_its_phases_to_a_ue_that_stands_still():
    still = torchrs.simulate(OFFICE, 40, 12, seed=1, position=[2.0, 3.1, 1.0], scatterers=0)
    still.time = WALK.time[::3]
    both = restarted(join_snapshots([WALK, still])[torch.cat([WALK.time, still.time]).argsort()], 0)
    alone = (both.position == still.position[0]).all(-1)
    tracker = torchrs.Tracker(RESTARTED, scatterers=0)
    helped = tracker(both.y, both.time, alone.long())[alone]
    unhelped = tracker(both.y[alone], still.time)
    assert errors(helped, still).median() < 4e-3 < errors(unhelped, still).median()
    assert helped.confidence.mean() > unhelped.confidence.mean()
    assert sure_and_wrong(OFFICE, unhelped, still) == 0


def test_an_undeclared_relock_is_a_misfit():
    track = torchrs.Tracker(OFFICE, scatterers=0)(restarted(WALK[:50], 0).y, WALK.time[:50])
    assert (track.status == 2).double().mean() > 0.7
    assert sure_and_wrong(OFFICE, track, WALK[:50]) == 0


def test_a_carried_ue_with_a_fixed_height_is_noticed():
    carried = torchrs.simulate(OFFICE, None, 25, 0, position=ARC + np.outer(np.sin(4 * ANGLE), [0, 0, 0.08]))
    with pytest.warns(UserWarning, match="ue_height_m"):
        track = torchrs.Tracker(OFFICE, scatterers=0)(carried.y, WALK.time)
    assert sure_and_wrong(OFFICE, track, carried) <= 0.02
    assert torchrs.check(OFFICE, carried.y)[0]["kind"] == "ue_height"


def test_simulated_phases_hold_and_drift_as_declared():
    scene = PAPER.replace(sync="frequency", tolerance={"stripe_phase_drift_rad": 0.2})
    phases = torchrs.simulate_walks(scene, 1, 400, seed=0, draw_tolerance=True).stripe_phase_offsets.numpy()
    steps = np.angle(np.exp(1j * np.diff(phases[:, 1:] - phases[:, :1], axis=0)))
    assert steps.std() == pytest.approx(0.2 * np.sqrt(2 * 0.02), rel=0.1)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"sync": "frequencies"}, "frequency"),
        ({"sync": "clock", "tolerance": {"stripe_phase_drift_rad": 0.1}}, "sync: frequency"),
        ({"tolerance": {"stripe_phase_drift_rad": -1}}, "stripe_phase_drift_rad"),
        ({"tolerance": {"stripe_phase_drift": 0.1}}, "stripe_phase_drift_rad"),
    ],
)
def test_bad_keys_are_named(changes, named):
    with pytest.raises(torchrs.InputError, match=named):
        PAPER.replace(**changes)
