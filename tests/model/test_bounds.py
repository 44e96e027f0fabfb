import itertools

import numpy as np
import plain_model
import pytest
import torch
from helpers import ARRAYS, C, random_scene, with_arrays

import torchrs
from torchrs._studies.reproduce.bandwidth import CASES
from torchrs._studies.reproduce.common import TABLE_UE, table_scene


def autograd_fisher(scene, position, point, coherent, known_wall_phases):
    """The equivalent Fisher matrix from the plain model's Jacobian, with the clock in metres."""
    pilots = np.ones(11) / np.sqrt(11)
    phases = 1 if coherent else 4
    wanted = torch.tensor([*position, 0, *[0] * phases, *point])
    total = 0
    for n, gains in enumerate(plain_model.gains(scene, position, [point], [0.2], pilots, 10)):
        whiten = torch.tensor(
            np.linalg.inv(np.linalg.cholesky(plain_model.covariance(scene, n, position, 0, pilots))).T
        )
        free = list(range(len(gains) - 1 if known_wall_phases else 1, len(gains)))

        def mean(x, amplitudes, turns, n=n, gains=gains, whiten=whiten, free=free):
            y = 0
            for p, (length, response, _) in enumerate(
                plain_model.paths(scene, n, x[:3], x[3] / C, [x[-3:]], pilots, torch)
            ):
                phase = (
                    x[4 + n % phases]
                    - 2 * np.pi * length / scene.wavelength
                    + (turns[free.index(p)] if p in free else 0)
                )
                y = y + amplitudes[p] * complex(gains[p]) * torch.exp(1j * phase) * response
            return torch.view_as_real(y @ whiten).flatten()

        inputs = (
            wanted,
            torch.ones(len(gains), dtype=torch.float64),
            torch.zeros(len(free), dtype=torch.float64),
        )
        slopes, *nuisance = torch.autograd.functional.jacobian(mean, inputs, vectorize=True)
        basis = torch.linalg.qr(torch.cat(nuisance, 1)).Q
        slopes = slopes - basis @ (basis.T @ slopes)
        total = total + 2 * slopes.T @ slopes
    return total


@pytest.mark.parametrize("seed", range(20))
def test_against_autograd(seed):
    cases = [*itertools.product(["spherical", "planar", "azimuth"], [True, False], [True, False], ["line"])]
    cases += itertools.product(["spherical"], [True, False], [False], ARRAYS[1:])
    wavefront, coherent, known, kind = cases[seed]
    scene = with_arrays(random_scene(seed, wavefront, ["centre", "first"][seed % 2]), kind)
    position, point = np.random.default_rng(seed).uniform([1, 1, 0.5], [4, 4, 1.4], (2, 3))
    expected = autograd_fisher(scene, position, point, coherent, known)
    found = torchrs.bounds(
        scene,
        position,
        10,
        scatterers=[point],
        scatterer_radii=0.2,
        coherent=coherent,
        known_wall_phases=known,
    )
    scale = expected.diagonal().sqrt()
    units = scale.index_put((torch.tensor(3),), scale[3] * C)
    torch.testing.assert_close(
        found.fisher[0] / units / units[:, None], expected / scale / scale[:, None], atol=1e-6, rtol=0
    )
    variance = expected.inverse().diagonal()
    bounds = [found.position, found.clock_offset * C, found.phase_offset, found.scatterers]
    for bound, part in zip(bounds, (variance[:3], variance[3], variance[4:-3], variance[-3:]), strict=True):
        assert float(bound) == pytest.approx(float(part.sum().sqrt()), rel=1e-4)


def test_only_the_unobservable_parameter_is_infinite(paper):
    ue = [3.0, 2.0, 1.0]
    point = [[2.0, 3.0, 1.5]]
    silent = torchrs.bounds(paper, ue, scatterers=point * 2, scatterer_radii=[0.2, 0])
    assert silent.scatterers[0].isinf().tolist() == [False, True]
    assert silent.position.isfinite().all()
    tone = torchrs.bounds(paper.replace(subcarriers={"count": 1, "spacing_hz": 1e6}), ue)
    assert tone.clock_offset.isinf().all()
    assert tone.position.isfinite().all()
    assert tone.phase_offset.isfinite().all()
    level = torchrs.bounds(paper, [[3.0, 2.0, 2.75], ue], known_height=False)
    assert level.position.isinf().tolist() == [True, False]
    assert level.clock_offset.isfinite().all()
    lone = torchrs.bounds(paper.replace(stripes=paper.to_dict()["stripes"][:1]), ue, walls=False)
    assert lone.position.isinf().all()
    assert lone.clock_offset.isinf().all()


@pytest.mark.parametrize("coherent", [True, False])
def test_degenerate_places_give_no_nan(paper, coherent):
    places = [[0, 0, 1], [0, 2, 1], [0, 1, 2.75], [0, 1, 1], [2, 3, 1.5], [2.5, 1, 1], [1e4, 0, 1], [3, 2, 1]]
    found = torchrs.bounds(paper, places, scatterers=[[2, 3, 1.5]], coherent=coherent)
    for name in ("position", "clock_offset", "phase_offset", "scatterers"):
        assert (getattr(found, name) > 0).all()
    alone = torchrs.bounds(paper, places[-1], scatterers=[[2, 3, 1.5]], coherent=coherent)
    torch.testing.assert_close(found.position[-1:], alone.position)


def test_bandwidth_regimes():
    low, high = torchrs.bandwidth_regimes(table_scene(antennas=12), TABLE_UE)
    assert float(low) == pytest.approx(17.73e6, rel=1e-3)
    assert float(high) == pytest.approx(207.9e6, rel=1e-3)


def test_the_papers_findings():
    alone, walls, every, known = CASES

    def bound(case, coherent, bandwidth):
        return float(torchrs.bounds(table_scene(bandwidth, 12), TABLE_UE, 0, coherent=coherent, **CASES[case]).position)

    for bandwidth in (3e6, 30e6):
        assert all(bound(case, True, bandwidth) < bound(case, False, bandwidth) / 10 for case in (alone, walls, every))
        assert bound(every, False, bandwidth) / bound(known, False, bandwidth) > 5
        # Known wall phases are information, so they cannot raise the bound. The paper calls their gain marginal for
        # coherent stripes. Here it reaches a factor of 1.6, because a scatterer of the inferred room lies almost on the
        # first stripe's line of sight and spoils its phase. Without scatterers it is 1.3.
        assert 1 <= bound(every, True, bandwidth) / bound(known, True, bandwidth) < 2
    loss = {bandwidth: bound(every, False, bandwidth) / bound(alone, False, bandwidth) for bandwidth in (3e6, 1e9)}
    assert loss[3e6] > 1.1
    assert loss[1e9] < 1.02
    assert bound(alone, False, 50e6) == pytest.approx(bound(alone, False, 1e6), rel=0.05)
    assert bound(alone, False, 1e9) < bound(alone, False, 1e6) / 2


def test_the_regimes_of_one_subcarrier_and_of_a_room_without_walls(paper):
    position = [3.0, 2.0, 1.0]
    one_tone = paper.replace(subcarriers={"count": 1, "spacing_hz": 1e6})
    assert all(limit.isinf().all() for limit in torchrs.bandwidth_regimes(one_tone, position))
    low, high = torchrs.bandwidth_regimes(paper.replace(walls=[]), position)
    assert low == 0
    assert high == torchrs.bandwidth_regimes(paper, position)[1]
