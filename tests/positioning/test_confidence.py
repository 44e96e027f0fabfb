"""Blockage, tolerances and the ambiguity search: is the estimator as sure as it should be?"""

from dataclasses import replace

import numpy as np
import pytest
import scipy.special
import scipy.stats
import torch
from figures import assert_close, lines, panels_of
from helpers import DATA, errors, fix_rate, sample, sure_and_wrong

import torchrs
from torchrs._pipeline.snapshots import SnapshotPipeline
from torchrs._positioning.cycles import likeliest_cycle
from torchrs._positioning.report import probability_within

OFFICE, TRACED = sample("raytraced_office")


def auc(estimate, blocked):
    clear = estimate.line_of_sight[~blocked]
    hidden = estimate.line_of_sight[blocked]
    return scipy.stats.mannwhitneyu(clear, hidden).statistic / (len(clear) * len(hidden))


def test_a_furnished_room():
    scene, data = sample("raytraced_lab")
    estimate = torchrs.Estimator(scene)(data.y)
    assert fix_rate(scene, estimate, data) >= 0.8
    assert sure_and_wrong(scene, estimate, data) == 0
    assert (estimate.confidence > 0.99).double().mean() > 0.35
    assert not (estimate.status == 2).any()
    assert auc(estimate, data.blocked) > 0.9


def test_simulated_blockage_is_seen():
    data = torchrs.simulate(OFFICE, 150, 25, seed=0, blocked=0.15)
    estimate = torchrs.Estimator(OFFICE)(data.y)
    assert data.blocked.double().mean() == pytest.approx(0.15, abs=0.04)
    assert auc(estimate, data.blocked) > 0.9
    assert fix_rate(OFFICE, estimate, data) > 0.9
    assert sure_and_wrong(OFFICE, estimate, data) <= 0.01


def test_one_snapshots_plan_shows_its_lines_of_sight(cli):
    torchrs.save_snapshots("one.npz", sample("raytraced_lab")[1][3])
    assert cli("estimate", DATA / "raytraced_lab" / "scene.yaml", "one.npz", "-o", "a.csv", "--plot", "a.png")[0] == 0
    (panel,) = panels_of("a.png")
    estimate = torchrs.load_estimate("a.csv")
    stripes = zip(sample("raytraced_lab")[0].stripes, estimate.line_of_sight[0] >= 0.5, strict=True)
    rays = [[estimate.position[0, :2].tolist(), stripe.position[:2]] for stripe, is_clear in stripes if is_clear]
    assert_close(lines(panel, "Line of sight"), rays)
    percentages = [text.get_text() for text in panel.texts if "%" in text.get_text()]
    assert percentages == [f"{probability:.0%}" for probability in estimate.line_of_sight[0]]
    assert torchrs.load_estimate("a.csv").line_of_sight.shape == (1, 8)


def test_unsteady_gains_and_one_bad_stripe_are_no_misfit():
    random = np.random.default_rng(0)
    y = TRACED.y * torch.tensor(10 ** random.uniform(-0.3, 0.3, (32, 6, 1, 1)))
    assert fix_rate(OFFICE, torchrs.Estimator(OFFICE)(y), TRACED) == 1
    y[:, 2] *= torch.tensor(np.exp(1j * random.uniform(0, 7, (8, 1))))
    estimate = torchrs.Estimator(OFFICE)(y)
    assert fix_rate(OFFICE, estimate, TRACED) > 0.9
    assert not (estimate.status == 2).any()


@pytest.mark.parametrize(
    "tolerance",
    [
        {"stripe_position_m": 0.01, "stripe_azimuth_deg": 1},
        {"stripe_phase_rad": 0.4},
        {"stripe_delay_s": 5e-9},
        {"ue_height_m": 0.1},
    ],
    ids=lambda tolerance: next(iter(tolerance)),
)
def test_a_declared_tolerance_is_covered(tolerance):
    scene = OFFICE.replace(tolerance=tolerance)
    data = [torchrs.simulate(scene, 12, 20, seed, scatterers=0, draw_tolerance=True) for seed in range(8)]
    data = torchrs.Snapshots(y=torch.cat([d.y for d in data]), position=torch.cat([d.position for d in data]))
    estimate = torchrs.Estimator(scene, scatterers=0)(data.y)
    ratio = errors(estimate, data) / estimate.position_covariance.diagonal(dim1=1, dim2=2).sum(-1).sqrt()
    assert sure_and_wrong(scene, estimate, data) <= 0.02
    assert not (estimate.status == 2).any()
    assert 0.4 < ratio.median() < 1.5
    assert abs(estimate.confidence.mean() - fix_rate(scene, estimate, data)) < 0.25


def test_noise_is_no_estimate(paper):
    noise = torch.randn(300, *paper.shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    estimate = torchrs.Estimator(paper)(noise)
    assert (estimate.status == 0).double().mean() < 0.02
    assert estimate.confidence.mean() < 0.03


@pytest.mark.parametrize("sdnr_db", [-10, -5])
def test_a_weak_signal_is_not_overrated(paper, sdnr_db):
    data = torchrs.simulate(paper, 800, sdnr_db, seed=0)
    estimate = torchrs.Estimator(paper)(data.y)
    assert abs(estimate.confidence.mean() - fix_rate(paper, estimate, data)) < 0.05


def test_one_stripes_covariance_does_not_trust_the_carrier():
    scene = OFFICE.replace(stripes=OFFICE.to_dict()["stripes"][:1], walls=[])
    data = torchrs.simulate(scene, 100, 20, seed=0, scatterers=0)
    estimate = torchrs.Estimator(scene)(data.y)
    spread = estimate.position_covariance.diagonal(dim1=1, dim2=2).sum(-1).sqrt()
    assert (errors(estimate, data) / spread).median() < 1.5
    assert estimate.confidence.mean() < 0.1


def test_the_best_candidate_is_the_minimum_of_a_dense_grid(paper):
    evidence = (
        SnapshotPipeline(paper, scatterers=0).read(torchrs.simulate(paper, 12, 10, seed=0, scatterers=0).y)[0].evidence
    )
    best = likeliest_cycle(evidence).move
    moves = torch.cartesian_prod(*[torch.arange(-0.15, 0.15, 0.001, dtype=torch.float64)] * 2).T.expand(12, -1, -1)
    phases = evidence.phases_at(moves)
    misfit = torch.exp(1j * (phases - phases[:, :1])).angle()[:, 1:]
    differences = (torch.eye(4)[1:] - torch.eye(4)[0]).double()
    information = (differences @ evidence.phase_covariance @ differences.T).inverse()
    cost = (moves * (evidence.information @ moves)).sum(1) + (misfit * (information @ misfit)).sum(1)
    assert ((moves[0].T[cost.argmin(1)] - best).norm(dim=-1) < 1.5e-3).sum() >= 11


def test_the_cycles_shares_are_those_of_a_grid_posterior(paper):
    """With the shared phase summed over, and in plain NumPy."""
    evidence = (
        SnapshotPipeline(paper, scatterers=0).read(torchrs.simulate(paper, 24, 3, seed=0, scatterers=0).y)[0].evidence
    )
    evidence = replace(evidence.given(evidence.phase > -9), phase_covariance=evidence.variance.diag_embed())
    cycle = likeliest_cycle(evidence)
    steps = torch.arange(-0.3, 0.3, 0.003, dtype=torch.float64)
    moves = torch.cartesian_prod(steps, steps).T
    shares = []
    for b, phases in enumerate(evidence.phases_at(moves.expand(24, -1, -1)).numpy()):
        summed = np.abs((np.exp(1j * phases) / evidence.variance[b].numpy()[:, None]).sum(0))
        log_density = (
            np.log(scipy.special.i0e(summed)) + summed - (moves * (evidence.information[b] @ moves)).sum(0).numpy() / 2
        )
        near = (moves.T - cycle.move[b]).norm(dim=-1).numpy() < paper.wavelength / 4
        shares.append(scipy.special.softmax(log_density)[near].sum())
    assert np.abs(cycle.probability_near(cycle.move, paper.wavelength / 4).numpy() - shares).mean() < 0.05
    assert np.std(shares) > 0.1


def test_the_share_within_a_radius_matches_random_draws():
    deviations = np.array([0.02, 0.005, 0.01])
    draws = np.linalg.norm(np.random.default_rng(0).normal(0, deviations, (10**5, 3)), axis=1)
    for radius in (0.02, 0.05):
        assert float(probability_within(torch.tensor(deviations**2).diag(), radius)) == pytest.approx(
            (draws < radius).mean(), abs=0.04
        )
