"""The survey's bundle adjustment on exact measurements, with every Jacobian against finite differences."""

import functools
from dataclasses import replace

import numpy as np
import pytest
import torch
from small_room import ROOM

from torchrs._model.geometry import Geometry
from torchrs._scene import extents
from torchrs._scene.moving import with_stripes_moved
from torchrs._scene.sections import Tolerance
from torchrs._site.model import SiteBlock
from torchrs._site.survey.adjustment import Adjustment
from torchrs._site.survey.reflections import Reflections
from torchrs._site.survey.sightings import Sightings
from torchrs._site.survey.state import ANGLES_AND_DELAYS, POSE, WHOLE_PHASES, SurveyStage, SurveyState

RANDOM = np.random.default_rng(0)
ANGLE = np.sort(RANDOM.uniform(0, 2 * np.pi, 12))
WALK = np.c_[
    3 + 2 * np.cos(ANGLE), 2.2 + 1.5 * np.sin(ANGLE), RANDOM.uniform(0.8, 1.6, 12), RANDOM.normal(0, 1, (12, 2))
]
STRIPES = RANDOM.normal(0, [0.03, 0.03, 0.03, 0.05, 0.5, 1], (5, 6))
PLANES = np.array([[0, 0, 1, 0.02], [0.6, 0.8, 0, 0.5]])
TRUTH = SurveyState(WALK, STRIPES, PLANES, np.zeros((5, 2)))
EVERYTHING = SurveyStage(lags=(1, 3), uses_whole_phases=True)
FACTORS = ["prior", "delay", "cosine 0", "cosine 1", "phase", "lag 1", "lag 3", "acceleration", "reflection"]
LINE_OF_SIGHT = {SiteBlock.POSITION, SiteBlock.SHIFT}
# The blocks on which each factor depends. θ drops out of a change of phase.
DEPENDS = {
    "delay": LINE_OF_SIGHT | {SiteBlock.CLOCK, SiteBlock.CABLE},
    "cosine 0": LINE_OF_SIGHT | {SiteBlock.ROTATION},
    "cosine 1": LINE_OF_SIGHT,
    "phase": LINE_OF_SIGHT | {SiteBlock.UE_PHASE, SiteBlock.STRIPE_PHASE},
    "lag 1": LINE_OF_SIGHT | {SiteBlock.UE_PHASE},
    "lag 3": LINE_OF_SIGHT | {SiteBlock.UE_PHASE},
    "acceleration": {SiteBlock.POSITION},
    "reflection": LINE_OF_SIGHT | {SiteBlock.SURFACE, SiteBlock.REFLECTION_PHASE},
}
ARRAYS = {
    "planar": {"columns": 2, "rows": 2, "spacing_wavelengths": 0.5},
    "azimuth": {"antennas": 4, "spacing_wavelengths": 0.5, "wavefront": "azimuth"},
}


def exact_adjustment(array="planar"):
    """A problem that `TRUTH` solves, with its measurements from the signal model's geometry."""
    scene = ROOM.replace(array=ARRAYS[array], ue_height_m=None)
    geometry = Geometry(with_stripes_moved(scene, STRIPES[:, :3], STRIPES[:, 3]))
    value = geometry.direct(torch.tensor(WALK[:, :3]))[0].numpy()
    ranges = value[..., 0].copy()
    value[..., 0] += WALK[:, 3, None] + STRIPES[:, 4]
    phase = WALK[:, 4, None] + STRIPES[:, 5] - extents.band_wavenumber(scene) * ranges
    ones = np.ones((12, 5))
    sightings = Sightings(
        value=value,
        precision=np.full(value.shape, 1e6),
        phase=np.angle(np.exp(1j * phase)),
        phase_variance=0.01 * ones,
        line_of_sight=ones,
        link_weight=ones,
        known=np.full((12, 3), np.nan),
        times=np.arange(12) + 0.3 * np.sin(np.arange(12)),
        ues=np.zeros(12, int),
    )
    depth = WALK[:, :3] @ PLANES[:, :3].T + PLANES[:, 3]
    ue_images = WALK[:, None, :3] - 2 * depth[..., None] * PLANES[:, :3]
    excess = np.linalg.norm(ue_images[:, None] - geometry.centres.numpy()[:, None], axis=-1) - ranges[..., None]
    reflections = Reflections(np.ones(excess.shape, complex), np.ones(excess.shape), excess)
    tolerance = Tolerance(stripe_position_m=1, stripe_azimuth_deg=45)
    return Adjustment(scene, sightings, tolerance, np.zeros((5, 6)), reflections)


def by_name(factors):
    factors = list(factors)
    names = FACTORS if len(factors) == len(FACTORS) else [name for name in FACTORS if name != "cosine 1"]
    return dict(zip(names, factors, strict=True))


@functools.cache
def finite_differences(array):
    """Each factor's Jacobian by central differences. A residual falls as its prediction rises."""
    adjustment = exact_adjustment(array)
    columns = {}
    for step in 1e-6 * np.eye(TRUTH.free_blocks().size):
        ahead = by_name(adjustment.factors(adjustment.stepped(TRUTH, step), EVERYTHING))
        behind = by_name(adjustment.factors(adjustment.stepped(TRUTH, -step), EVERYTHING))
        for name in ahead:
            columns.setdefault(name, []).append((behind[name].residual - ahead[name].residual).ravel() / 2e-6)
    return {name: np.stack(values, 1) for name, values in columns.items()}


@pytest.mark.parametrize("block", TRUTH.free_blocks().columns, ids=lambda block: block.name)
@pytest.mark.parametrize("array", ARRAYS)
def test_a_jacobian_matches_finite_differences(array, block):
    columns = TRUTH.free_blocks().columns[block].ravel()
    factors = by_name(exact_adjustment(array).factors(TRUTH, EVERYTHING))
    for name in factors.keys() - {"prior"}:
        expected = finite_differences(array)[name][:, columns]
        np.testing.assert_allclose(factors[name].jacobian.toarray()[:, columns], expected, atol=1e-5, err_msg=name)
        assert (abs(expected).max() > 1e-3) == (block in DEPENDS[name]), name


@pytest.mark.parametrize("block", [SiteBlock.SHIFT, SiteBlock.ROTATION, SiteBlock.CABLE, SiteBlock.REFLECTION_PHASE])
def test_the_prior_of_a_block_with_a_mean_matches_finite_differences(block):
    columns = TRUTH.free_blocks().columns[block].ravel()
    prior = by_name(exact_adjustment().factors(TRUTH, EVERYTHING))["prior"]
    expected = finite_differences("planar")["prior"][:, columns]
    np.testing.assert_allclose(prior.jacobian.toarray()[:, columns], expected, atol=1e-6)


def test_the_truth_leaves_no_residual():
    factors = by_name(exact_adjustment().factors(TRUTH, EVERYTHING))
    for name in factors.keys() - {"prior", "acceleration"}:
        assert abs(factors[name].residual).max() < 1e-9, name


def test_the_acceleration_is_that_of_a_parabola():
    adjustment = exact_adjustment()
    walk = WALK.copy()
    walk[:, :3] = 1 + np.outer(adjustment.sightings.times**2 / 2, [0.02, -0.01, 0.005])
    residual = by_name(adjustment.factors(replace(TRUTH, walk=walk), EVERYTHING))["acceleration"].residual
    np.testing.assert_allclose(-residual.reshape(10, 3), [[0.02, -0.01, 0.005]] * 10, atol=1e-12)


def at_known_positions(adjustment):
    """Without the walk and the reflections, and with three known positions to pin the frame."""
    known = np.where(np.arange(12)[:, None] % 4 == 0, WALK[:, :3], np.nan)
    sightings = replace(adjustment.sightings, known=known, times=None, ues=None)
    return replace(adjustment, sightings=sightings, reflections=None)


def test_the_stages_recover_the_stripes():
    adjustment = at_known_positions(exact_adjustment())
    start = adjustment.start(WALK[:, :3] + 0.05)
    state = adjustment.best_solution(adjustment.solve(start, ANGLES_AND_DELAYS, 50), WHOLE_PHASES, 25, 6)
    np.testing.assert_allclose(state.position, WALK[:, :3], atol=1e-4)
    np.testing.assert_allclose(state.stripes[:, POSE], STRIPES[:, POSE], atol=1e-4)
    np.testing.assert_allclose(np.diff(state.stripes[:, 4]), np.diff(STRIPES[:, 4]), atol=1e-4)
    np.testing.assert_allclose(np.exp(1j * np.diff(state.stripes[:, 5] - STRIPES[:, 5])), 1, atol=0.01)


def test_a_held_out_snapshot_does_not_move_the_stripes():
    adjustment = at_known_positions(exact_adjustment())
    is_spoiled = np.arange(12) == 5
    value = adjustment.sightings.value + 0.002 * is_spoiled[:, None, None] * np.arange(5)[:, None]
    spoiled = replace(adjustment, sightings=replace(adjustment.sightings, value=value))

    def largest_error(problem):
        state = problem.solve(SurveyState(WALK, STRIPES), ANGLES_AND_DELAYS, 10)
        return abs(state.stripes - STRIPES)[:, POSE].max()

    assert largest_error(replace(spoiled, is_held_out=is_spoiled)) < 1e-5
    assert largest_error(spoiled) > 1e-4
