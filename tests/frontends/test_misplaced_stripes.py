"""The joint fit in a site that is off by its declared `tolerance`."""

import numpy as np
import pytest
import torch
from error_bars import in_drawn_sites
from helpers import errors, random_scene, sure_and_wrong, with_arrays
from scoring import inside
from simulated_rooms import room

import torchrs
from torchrs._model.geometry import Geometry
from torchrs._model.signal import SignalModel
from torchrs._model.unknowns import Unknowns
from torchrs._scene.moving import planes_of, with_planes, with_stripes_moved

TAPED = {"stripe_position_m": 0.03, "stripe_azimuth_deg": 2, "stripe_delay_s": 5e-9}


def displaced_site(wavefront, arrays):
    scene = with_arrays(random_scene(5, wavefront), arrays).replace(tolerance=TAPED | {"surface_m": 0.02})
    unknowns = Unknowns(SignalModel(scene))
    errors_of_site = np.random.default_rng(0).normal(0, 0.02, len(unknowns.site_prior))
    x = torch.tensor([[2.2, 3.1, 1.2, 0, 0, *errors_of_site, 4.0, 1.5, 0.8, 1.0, 2.0, 2.4]])
    return scene, unknowns, x


def quantities(rays):
    curvature = [] if rays.curvature is None else [rays.curvature]
    return torch.stack([rays.length, *rays.cosines.unbind(-1), *curvature], 2)


@pytest.mark.parametrize(("wavefront", "arrays"), [("spherical", "tilted"), ("azimuth", "line")])
def test_the_rays_are_those_of_the_moved_scene(wavefront, arrays):
    scene, unknowns, x = displaced_site(wavefront, arrays)
    offsets = unknowns.offsets(x)[0].numpy()
    planes = planes_of(scene)
    planes[:, 3] -= unknowns.shifts(x)[0].numpy()
    true_scene = with_planes(with_stripes_moved(scene, offsets[:, 2:], offsets[:, 1]), planes)
    expected = Geometry(true_scene).rays(x[:, :3], unknowns.scatterers(x))
    torch.testing.assert_close(quantities(unknowns.rays(x)), quantities(expected))


@pytest.mark.parametrize(("wavefront", "arrays"), [("spherical", "tilted"), ("azimuth", "line")])
def test_the_rays_jacobian_is_autograds(wavefront, arrays):
    _, unknowns, x = displaced_site(wavefront, arrays)

    def delayed(x):
        rays = unknowns.rays(x)
        rays.length = rays.length + unknowns.clocks(x)[..., None]
        return quantities(rays)[0]

    expected = torch.autograd.functional.jacobian(delayed, x, vectorize=True)[..., 0, :]
    jacobian = unknowns.rays_and_jacobian(x, torch.float64)[1][0]
    for stripe, columns in enumerate(unknowns.columns(x.shape[1])):
        torch.testing.assert_close(jacobian[stripe], expected[stripe][..., columns])


@pytest.mark.parametrize(
    ("name", "tolerance", "sdnr_db"),
    [
        ("paper", TAPED, 40),
        ("paper", {"stripe_position_m": 0.01}, 60),
        ("paper", {"surface_m": 0.02}, 45),
        ("five_stripes", {"stripe_azimuth_deg": 2}, 40),
        ("lab", TAPED, 40),
    ],
)
def test_the_grids_confidence_and_covariance_hold_at_a_strong_signal(name, tolerance, sdnr_db):
    scene = room(name).replace(tolerance=tolerance)
    data = in_drawn_sites(scene, 48, sdnr_db, seed=0, scatterers=0)
    estimate = torchrs.Estimator(scene, "grid")(data.y)
    fixed = errors(estimate, data) < scene.wavelength / 4
    assert fixed.double().mean() > max(0.8, estimate.confidence.mean() - 0.1)
    assert sure_and_wrong(scene, estimate, data) == 0
    assert inside(estimate, data.position)[fixed].double().mean() > 0.93
    assert estimate.scatterer_count.sum() <= 2


def test_a_fit_that_displaces_the_site_beyond_its_tolerance_is_not_sure():
    scene = room("corridor").replace(tolerance=TAPED)
    data = in_drawn_sites(scene, 200, 60, seed=0, scatterers=0)
    estimate = torchrs.Estimator(scene, "grid")(data.y)
    is_sure = estimate.confidence > 0.99
    assert is_sure.double().mean() > 0.3
    assert errors(estimate, data)[is_sure].max() < scene.wavelength
