"""The simulator and the losses, against plain NumPy and autograd."""

import numpy as np
import plain_model
import pytest
import torch
from helpers import ARRAYS, PAPER_UE, random_scene, with_arrays

import torchrs

UE = np.array([2.2, 1.9, 1.1])
CLOCK = 23e-9
PHASE = -1.2
POINTS = np.array([[1.0, 3.0, 0.6], [4.0, 2.5, 2.0]])
RADII = [0.2, 0.3]
PILOTS = np.exp(1j * np.arange(11) ** 2) * np.linspace(0.5, 1.5, 11)
PILOTS /= np.linalg.norm(PILOTS)
VARIANTS = [(w, r, "line") for w in ("spherical", "planar", "azimuth") for r in ("centre", "first")]
VARIANTS += [(w, r, kind) for w, r in [("spherical", "centre"), ("planar", "first")] for kind in ARRAYS[1:]]


def simulate(scene, **options):
    truth = {
        "position": UE,
        "clock_offset": CLOCK,
        "phase_offset": PHASE,
        "scatterers": POINTS,
        "scatterer_radii": RADII,
    }
    return torchrs.simulate(scene, sdnr_db=12, seed=0, pilots=3 * PILOTS, dtype=torch.complex128, **truth, **options).y


@pytest.mark.parametrize(("wavefront", "reference", "kind"), VARIANTS)
def test_signal_and_cost_match_the_formulas(wavefront, reference, kind):
    scene = with_arrays(random_scene(1, wavefront, reference), kind)
    expected = plain_model.signal(scene, UE, CLOCK, PHASE, POINTS, RADII, PILOTS, 12)
    np.testing.assert_allclose(simulate(scene, noise=False)[0], expected, atol=1e-9)
    y = simulate(scene)[0].numpy()
    probe = UE + 0.04, CLOCK + 1e-9, PHASE + 2, POINTS - 0.1
    for nonnegative in (False, True):
        cost = torchrs.jml_loss(scene, y, *probe, pilots=PILOTS, nonnegative=nonnegative)
        expected = plain_model.jml_cost(scene, y, *probe, PILOTS, nonnegative)
        assert float(cost) == pytest.approx(expected, rel=1e-9 if kind == "unlike" else 1e-10)  # its lone antenna


def test_the_disturbance_has_its_covariance():
    scene = random_scene(2)
    noise = (simulate(scene, count=4000) - simulate(scene, noise=False))[:, 2].flatten(0, 1).numpy()
    expected = plain_model.covariance(scene, 2, UE, CLOCK, PILOTS)
    assert abs(noise.T @ noise.conj() / len(noise) - expected).max() < 0.03 * abs(expected).max()


@pytest.mark.parametrize("wavefront", ["spherical", "planar", "azimuth"])
def test_gradients(wavefront):
    scene = random_scene(3, wavefront)
    y = simulate(scene)
    x = torch.tensor([*(UE + 0.004), CLOCK * 1e9, PHASE, *POINTS.ravel()], requires_grad=True)

    def losses(x):
        relaxed = scene, y, x[:3], x[3] * 1e-9
        joint = torchrs.jml_loss(*relaxed, x[4], x[5:].view(2, 3), pilots=PILOTS, nonnegative=True)
        return joint, torchrs.rml_loss(*relaxed, pilots=PILOTS), torchrs.ncp_loss(*relaxed, pilots=PILOTS)

    assert torch.autograd.gradcheck(losses, x, atol=1e-4)


def test_the_losses_work_under_torch_func_again_and_again():
    scene = random_scene(5)
    y = simulate(scene)
    scene = scene.replace(region={"x": [0, 6.1], "y": [0, 5], "z": [0, 3]})  # not yet used
    at = torch.tensor(UE)

    def loss(position):
        relaxed = scene, y, position, CLOCK
        return (torchrs.jml_loss(*relaxed, PHASE, POINTS) + torchrs.rml_loss(*relaxed) + torchrs.ncp_loss(*relaxed))[0]

    hessians = [torch.func.hessian(loss)(at) for _ in range(2)]
    steps = 1e-6 * torch.eye(3, dtype=torch.float64)
    ahead = torch.func.vmap(torch.func.jacrev(loss))(at + steps)
    behind = torch.func.vmap(torch.func.jacrev(loss))(at - steps)
    for hessian in hessians:
        torch.testing.assert_close(hessian, (ahead - behind) / 2e-6, rtol=1e-4, atol=1e-6 * float(hessian.abs().max()))
    torch.testing.assert_close(torch.func.vmap(loss)(at + steps), torch.stack([loss(at + step) for step in steps]))


def test_absent_and_coinciding_scatterers_change_nothing(paper):
    y = torchrs.simulate(paper, seed=0, dtype=torch.complex128, **PAPER_UE).y
    at = paper, y, PAPER_UE["position"], PAPER_UE["clock_offset"], PAPER_UE["phase_offset"]
    point = PAPER_UE["scatterers"][0]
    for extra in ([np.nan] * 3, point):
        assert float(torchrs.jml_loss(*at, [point, extra])) == pytest.approx(
            float(torchrs.jml_loss(*at, [point])), rel=1e-9
        )


def test_seeds_are_private(paper):
    state = torch.get_rng_state()
    first = torchrs.simulate(paper, 4, seed=1).y
    again = torchrs.simulate(paper, 4, seed=1).y
    other = torchrs.simulate(paper, 4, seed=2).y
    torchrs.Estimator(paper, "learned")(first)
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())


def test_random_ues_keep_their_margins(paper):
    data = torchrs.simulate(paper, 500, seed=0, scatterers=2, coherent=False)
    assert data.scatterers.shape == (500, 2, 3)
    assert data.stripe_phase_offsets.shape == (500, 4)
    assert 0.5 <= data.position[:, :2].min() < 0.55
    assert 4.45 < data.position[:, :2].max() <= 4.5
    assert (data.position[:, 2] == 1).all()
    assert 95e-9 < data.clock_offset.abs().max() <= 100e-9


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"count": 0}, "count"),
        ({"count": 10**9}, "GiB"),
        ({"sdnr_db": np.nan}, "sdnr_db"),
        ({"scatterers": -1}, "scatterers"),
        ({"seed": -1}, "seed"),
        ({"position": [1, 2]}, "position"),
        ({"count": 3, "position": np.ones((2, 3))}, "position"),
        ({"pilots": np.ones(3)}, "pilots"),
        ({"scatterer_radii": -1}, "scatterer_radii"),
    ],
)
def test_bad_arguments_are_named(paper, options, named):
    with pytest.raises(torchrs.InputError, match=named):
        torchrs.simulate(paper, **options)
