"""Deviations of clocks, phases and scatterers, and the map that many UEs share."""

import numpy as np
import pytest
import torch
from figures import assert_close, panels_of, points
from helpers import angle_between, bare_room, errors, random_scene, with_arrays
from scatterers import reported_scatterers
from scoring import INSIDE
from simulated_rooms import TOLERANCES, room

import torchrs
from torchrs._model.geometry import Geometry
from torchrs._pipeline import scatterer_map
from torchrs._studies.metrics import gospa

POINTS = torch.tensor([[1.4, 3.6, 1.7], [3.6, 1.5, 0.6]], dtype=torch.float64)


def squares(miss, covariance):
    return (miss[:, None] @ covariance.inverse() @ miss[..., None]).flatten()


@pytest.mark.parametrize("way", ["default", "network", "locate", "no shared phase", "no shared clock"])
def test_clock_and_phase_errors_follow_their_deviations(way):
    scene = bare_room("lab").replace(sync="none" if way == "no shared clock" else "phase")
    data = torchrs.simulate(scene, 160, seed=7, scatterers=0)
    estimator = torchrs.Estimator(
        scene, "general" if way == "network" else "auto", 0, coherent=way != "no shared phase"
    )
    found = torchrs.locate(scene, estimator.measure(data.y)) if way == "locate" else estimator(data.y)
    misses = (found.clock_offset - data.clock_offset).abs(), angle_between(found.phase_offset, data.phase_offset)
    for miss, std in zip(misses, (found.clock_offset_std, found.phase_offset_std), strict=True):
        assert 0.6 < (miss / std).quantile(0.9) / 1.645 < 1.35


def test_a_loud_scatterer_lies_in_its_ellipsoid_in_every_format(tmp_path):
    scene = bare_room("five_stripes")
    data = torchrs.simulate(scene, 24, 30, seed=1, scatterers=POINTS[:1], scatterer_radii=0.5)
    found = torchrs.Estimator(scene)(data.y)
    one = found[found.scatterer_count == 1]
    assert len(one) > 16
    assert 1 < squares(one.scatterers[:, 0] - POINTS[0], one.scatterer_covariance[:, 0]).median() < 6  # χ²₃: 2.4
    for suffix in ("csv", "npz", "mat"):
        torchrs.save_estimate(tmp_path / f"found.{suffix}", found)
        again = torchrs.load_estimate(tmp_path / f"found.{suffix}")
        for name in ("scatterer_covariance", "clock_offset_std", "phase_offset_std"):
            torch.testing.assert_close(getattr(again, name), getattr(found, name), equal_nan=True, atol=0, rtol=1e-9)


@pytest.mark.parametrize("block", [1024, 48])
def test_the_map_holds_the_shared_scatterers_within_their_ellipsoids(paper, monkeypatch, block):
    monkeypatch.setattr(scatterer_map, "_BLOCK", block)
    y = torchrs.simulate(paper, 96, seed=2, scatterers=POINTS).y
    y[:4] = torch.nan
    y[4:8] = torch.randn(4, *paper.shape, dtype=y.dtype, generator=torch.Generator().manual_seed(0))
    found = torchrs.Estimator(paper).map(y)
    assert len(found) == 2
    assert found.log_likelihood_ratio[0] > found.log_likelihood_ratio[1]
    miss = found.position - POINTS[torch.cdist(found.position, POINTS).argmin(1)]
    assert miss[:, :2].norm(dim=-1).max() < 0.15
    assert squares(miss, found.covariance).max() < 11.34
    torch.testing.assert_close(found.cross_section, torch.full((2,), np.pi * 0.1956**2).double(), atol=0.05, rtol=0)


@pytest.mark.parametrize("moving", [0, 1])
def test_a_room_without_fixed_scatterers_has_an_empty_map(paper, moving):
    found = torchrs.Estimator(paper).map(torchrs.simulate(paper, 128, seed=3, scatterers=moving).y)
    assert found.position.shape == (0, 3)
    assert found.covariance.shape == (0, 3, 3)


def test_estimate_writes_and_draws_the_map(paper, cli, tmp_path):
    torchrs.save_snapshots("y.npz", torchrs.simulate(paper, 48, 25, seed=4, scatterers=POINTS[:1]))
    code, out, _ = cli("estimate", "paper", "y.npz", "-o", "e.csv", "--map", "m.csv", "--plot", "p.png", "--no-check")
    table = np.genfromtxt("m.csv", delimiter=",", names=True)
    assert code == 0
    assert "clock deviation" in out
    assert_close(points(*panels_of(tmp_path / "p.png"), "Scatterer"), [[table["position_x"], table["position_y"]]])
    assert abs(table["position_x"] - 1.4) < 4 * table["covariance_x_x"] ** 0.5 < 0.2


def test_gospa_counts_a_pair_and_a_missed_point():
    assert gospa(torch.tensor([[0.3, 0, 0]]), torch.tensor([[0.0, 0, 0], [5, 0, 0]])) == pytest.approx(0.59**0.5)


def test_ues_on_the_combs_of_one_symbol_get_their_own_clocks_and_phases(paper):
    combs = (torch.arange(20) % 2 == torch.arange(8)[:, None] % 2).to(torch.complex64)
    data = torchrs.simulate(paper, None, 30, seed=5, pilots=combs, clock_offset=-50e-9, scatterers=0)
    estimator = torchrs.Estimator(paper)
    for found in estimator(data.y, pilots=combs), torchrs.locate(paper, estimator.measure(data.y, pilots=combs)):
        assert errors(found, data).max() < 0.005
        assert (found.clock_offset + 50e-9).abs().max() < 2e-9
        assert angle_between(found.phase_offset, data.phase_offset).max() < 0.1


def assert_mapped(found, points):
    """Each of the `points` once, and within its ellipsoid."""
    nearest = torch.cdist(found.position[:, :2], points[:, :2]).argmin(1)
    assert sorted(nearest.tolist()) == list(range(len(points)))
    error = found.position - points[nearest]
    assert error[:, :2].norm(dim=-1).max() < 0.15
    assert squares(error, found.covariance).max() < INSIDE


@pytest.mark.parametrize(("count", "sdnr_db"), [(1, 35), (1, 60), (2, 40)])
def test_a_strong_signal_gives_the_map_too(paper, count, sdnr_db):
    data = torchrs.simulate(paper, 48, sdnr_db, seed=0, scatterers=POINTS[:count])
    assert_mapped(torchrs.Estimator(paper).map(data.y), POINTS[:count])


def test_two_near_scatterers_are_not_put_where_their_beams_also_cross(paper):
    points = torch.tensor([[3.68, 3.96, 1.09], [3.77, 2.9, 1.15]], dtype=torch.float64)
    estimator = torchrs.Estimator(paper)
    for seed in range(4):
        assert_mapped(estimator.map(torchrs.simulate(paper, 32, 25, seed, scatterers=points).y), points)


@pytest.mark.parametrize("block", [1024, 24])
def test_the_maps_ellipsoids_allow_for_the_tolerance(paper, monkeypatch, block):
    monkeypatch.setattr(scatterer_map, "_BLOCK", block)
    scene = paper.replace(tolerance=TOLERANCES["taped"])
    estimator = torchrs.Estimator(scene)
    for seed in range(2):
        data = torchrs.simulate(scene, 48, 40, seed, scatterers=POINTS, draw_tolerance=True)
        assert_mapped(estimator.map(data.y), POINTS)


def test_strong_scatterers_that_move_give_no_map(paper):
    assert not len(torchrs.Estimator(paper).map(torchrs.simulate(paper, 64, 45, seed=3, scatterers=1).y))


@pytest.mark.parametrize(("name", "init", "count"), [("paper", "auto", 1500), ("five_stripes", "grid", 200)])
def test_single_snapshots_scatterers_lie_in_their_ellipsoids(name, init, count):
    scene = room(name)
    data = torchrs.simulate(scene, count, 30, seed=0, scatterers=1)
    distances = squares(*reported_scatterers(torchrs.Estimator(scene, init)(data.y), data.scatterers))
    assert len(distances) > 0.9 * count
    assert (distances < INSIDE).double().mean() > 0.96
    assert distances.median() > 1.2  # χ²₃ has 2.4, so the ellipsoids are not simply huge


@pytest.mark.parametrize(("wavefront", "arrays"), [("spherical", "tilted"), ("azimuth", "line")])
def test_a_scattered_paths_gradients_are_autograds(wavefront, arrays):
    geometry = Geometry(with_arrays(random_scene(5, wavefront), arrays))
    ue = torch.tensor([[2.2, 3.1, 1.2]], dtype=torch.float64)

    def traced(point):
        rays = geometry.rays(ue, point[None, None])
        return torch.cat([rays.length[0, :, -1, None], rays.cosines[0, :, -1]], -1)

    values, gradients = geometry.scattered(ue, POINTS[None, :1])
    torch.testing.assert_close(values[0, 0], traced(POINTS[0]))
    torch.testing.assert_close(gradients[0, 0].movedim(0, -1), torch.autograd.functional.jacobian(traced, POINTS[0]))
