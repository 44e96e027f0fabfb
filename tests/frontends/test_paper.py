"""The paper's stages, against the public losses and SciPy."""

import numpy as np
import pytest
import scipy.optimize
import torch
from baselines import Baseline
from helpers import PAPER_UE, C, errors, random_scene

import torchrs
from torchrs import paper as stages
from torchrs._frontends.initializers.delay import DelayProfile
from torchrs._frontends.joint_fit import priors
from torchrs._frontends.joint_fit.cost import linearise
from torchrs._frontends.joint_fit.problem import Phase
from torchrs._frontends.receiver.band import Band, frame_at
from torchrs._frontends.receiver.observation import Observation
from torchrs._frontends.receiver.subspace import Subspace
from torchrs._model.signal import SignalModel
from torchrs._model.unknowns import Unknowns


@pytest.fixture(scope="module")
def data(paper):
    return torchrs.simulate(paper, 6, 35, seed=0, dtype=torch.complex128, **PAPER_UE)


def test_ifft_delays(paper):
    scene = paper.replace(walls=[], dense_multipath=None)
    data = torchrs.simulate(scene, 32, 40, seed=0, scatterers=0)
    ranges = torch.cdist(data.position, torch.tensor([s.position for s in scene.stripes], dtype=torch.float64))
    assert (stages.pseudo_delays(scene, data.y) - ranges / C - data.clock_offset[:, None]).abs().max() < 1e-9
    assert (stages.coarse_clock_offset(scene, data.y, data.position) - data.clock_offset).abs().max() < 1e-9


@pytest.mark.parametrize("nonnegative", [False, True])
def test_the_grid_finds_the_least_rml_loss(paper, nonnegative):
    scene = paper.replace(region={"x": [2.7, 3.3], "y": [2.6, 3.2], "z": [0, 3]}, dense_multipath=None)
    y = torchrs.simulate(scene, 4, 5, seed=0, dtype=torch.complex128).y
    steps = torch.arange(31, dtype=torch.float64) * 0.02
    points = torch.cartesian_prod(2.7 + steps, 2.6 + steps, steps[:1] + 1)
    found = stages.grid_search(scene, y, 0.02, nonnegative=nonnegative)
    for b in range(4):
        clocks = stages.coarse_clock_offset(scene, y[b], points)
        best = torchrs.rml_loss(scene, y[b], points, clocks, nonnegative=nonnegative).argmin()
        torch.testing.assert_close(found.position[b], points[best])
        assert abs(found.clock_offset[b] - clocks[best]) < 1e-13


def test_refinements_reach_scipys_minima(paper, data):
    y = data.y[:1]
    known = torchrs.disturbance_covariance(paper, PAPER_UE["position"], 5 / C)
    rml = stages.refine_rml(paper, y, [3.035, 2.87, 1], 5.3 / C, known)
    jml = stages.refine_jml(paper, y, rml.position, rml.clock_offset, rml.phase_offset, [[2.4, 3.4, 1.5]], known)

    def relaxed(x):
        return torchrs.rml_loss(paper, y, torch.cat([x[:2], x.new_ones(1)]), x[2] / C, known)

    def joint(x):
        return torchrs.jml_loss(paper, y, torch.cat([x[:2], x.new_ones(1)]), x[2] / C, x[3], x[None, 4:], known)

    for loss, stage, size in ((relaxed, rml, 3), (joint, jml, 7)):
        x = torch.cat([stage.position[0, :2], stage.clock_offset * C, stage.phase_offset, stage.scatterers.flatten()])[
            :size
        ]

        def value_and_slope(values, loss=loss):
            values = torch.tensor(values, requires_grad=True)
            cost = loss(values).sum()
            return cost.item(), torch.autograd.grad(cost, values)[0].numpy()

        best = scipy.optimize.minimize(value_and_slope, x.numpy(), jac=True)
        assert stage.converged.all()
        assert float(loss(x)) - best.fun < 0.05


def test_the_stages_chain_to_the_estimator(paper, data):
    scene = paper.replace(region={"x": [2, 4], "y": [2, 4], "z": [0, 3]})
    coarse = stages.grid_search(scene, data.y)
    rml = stages.refine_rml(scene, data.y, coarse.dips.position, coarse.dips.clock_offset)
    dips = stages.find_scatterers(scene, data.y, rml.position, rml.clock_offset)
    jml = stages.refine_jml(scene, data.y, rml.position, rml.clock_offset, rml.phase_offset, dips)
    assert (coarse.dips.position - data.position[:, None]).norm(dim=-1).amin(1).max() < 0.005
    assert errors(jml, data).median() < 2e-4
    assert (dips - data.scatterers)[..., :2].norm(dim=-1).median() < 0.25
    estimate = torchrs.Estimator(scene, "rml", 1)(data.y)
    torch.testing.assert_close(estimate.position, jml.position, atol=1e-6, rtol=0)
    assert torch.equal(estimate.confidence > 0.5, errors(estimate, data) < scene.wavelength / 4)


def test_two_dips(paper):
    points = [[1.5, 3.5, 1.5], [3.8, 1.5, 1.2]]
    data = torchrs.simulate(paper, 8, 45, seed=0, **PAPER_UE | {"scatterers": points})
    dips = stages.find_scatterers(paper, data.y, data.position, data.clock_offset, 2)
    assert torch.cdist(data.scatterers[..., :2], dips[..., :2]).amin(-1).max() < 0.4


@pytest.mark.parametrize("wavefront", ["spherical", "planar", "azimuth"])
@pytest.mark.parametrize("phase", [Phase.FREE, Phase.COHERENT])
def test_the_solvers_derivatives(wavefront, phase):
    """The gradient anywhere, and the Gauss-Newton Hessian where the residual is zero."""
    model = SignalModel(random_scene(5, wavefront))
    data = torchrs.simulate(model.scene, 1, 20, seed=1, clock_offset=0, noise=False, dtype=torch.complex128)
    band = Band(Unknowns(model), Subspace.behind_line_of_sight(model), data.pilots, torch.complex128)
    truth = torch.cat([data.position[0], data.clock_offset, data.phase_offset, data.scatterers.flatten()])
    steps = 1e-6 * torch.eye(8, dtype=torch.float64)
    for x, noise in ((truth + 0.003, 1.0), (truth, 1e-9)):
        probes = torch.cat([x[None], x + steps, x - steps])
        frame = frame_at(
            band,
            Observation.complete(data.y),
            truth.expand(17, -1),
            torch.zeros(17, dtype=torch.long),
        )
        levels = torch.full((17,), noise, dtype=torch.float64)
        fit = linearise(
            band,
            priors.problem_at(band, frame, truth.expand(17, -1), levels, priors.expected_shares(band, data.position)),
            probes,
            phase,
        )
        if noise == 1:
            torch.testing.assert_close((fit.cost[1:9] - fit.cost[9:]) / 4e-6, fit.gradient[0], rtol=1e-5, atol=1e-4)
        else:
            torch.testing.assert_close(
                (fit.gradient[1:9] - fit.gradient[9:]) * noise / 2e-6, fit.hessian[0] * noise, rtol=1e-3, atol=1e-2
            )


def test_the_benchmarks_baselines_solve_the_same_problem(paper):
    data = torchrs.simulate(paper, 1, 25, seed=2, scatterers=0, dtype=torch.complex128)
    baseline = Baseline(paper)
    y = data.y[0].numpy()
    np.testing.assert_allclose(baseline.grid(y, 0.05)[0], stages.grid_search(paper, y, 0.05).position[0], atol=1e-9)
    start = (
        data.position[0].numpy() + np.array([0.003, 0, 0]),
        float(data.clock_offset),
        float(data.phase_offset),
    )
    np.testing.assert_allclose(baseline.refine(y, *start), stages.refine_jml(paper, y, *start).position[0], atol=2e-5)


def test_both_ways_to_the_autocorrelation_agree():
    profile = DelayProfile(SignalModel(random_scene(0)))
    channel = torchrs.simulate(random_scene(0), 3, seed=0, dtype=torch.complex128).y.flatten(1, 2)
    torch.testing.assert_close(profile._by_products(channel), profile._by_fft(channel))


def test_the_stages_take_snapshots_with_different_empty_columns(paper):
    data = torchrs.simulate(paper, 3, 40, seed=0, scatterers=0)
    pilots = torch.ones(3, paper.shape[2])
    pilots[0, 3] = 0
    stage = torchrs.paper.refine_rml(
        paper, data.y * pilots[:, None, None], data.position, data.clock_offset, pilots=pilots
    )
    assert (stage.position - data.position).norm(dim=-1).max() < 0.01
    assert (stage.clock_offset - data.clock_offset).abs().max() < 1e-8
