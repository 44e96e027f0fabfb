"""A radio map's parts, each against a plain formula."""

import mirrored_site as site
import numpy as np
import pytest
import torch
from helpers import ARRAYS, bare_room, with_arrays
from pretend_gpu import pretend_gpu, remote

import torchrs
from torchrs._frontends.radio_map.echo_fit import EchoFit
from torchrs._frontends.radio_map.images import EchoModel
from torchrs._model.sampler import Draws
from torchrs._model.signal import SignalModel
from torchrs._scene.layout import mounts
from torchrs._site.radio_map import proposals
from torchrs._site.radio_map.apertures import NoEchoesError, patch_centres
from torchrs._site.radio_map.assembly import assemble
from torchrs._site.radio_map.echo_learning import learn_echoes
from torchrs._site.radio_map.error_fit import _logit_weights
from torchrs._site.radio_map.labels import lay_out, one_in_each_square
from torchrs.train import TrainingConfig, _measured
from torchrs.train._radio_map import RadioMapModule

WAVELENGTH = site.SCENE.wavelength


@pytest.mark.parametrize("kind", ARRAYS)
@pytest.mark.parametrize("moved", [False, True])
def test_an_image_gives_the_spherical_wave_of_its_place(kind, moved):
    scene = with_arrays(bare_room("five_stripes"), kind)
    echo_model = EchoModel(SignalModel(scene))
    centre = np.array([2.8, 2.1])
    offset = np.array([0.4, -0.3])
    images = proposals.of_scene(echo_model, torch.tensor(centre[None]))
    images.gain = torch.exp(-1j * echo_model.carrier * images.length)
    step = torch.tensor(offset[None]).float()
    if moved:
        images = echo_model.recentred(images, 0.7 * step)
        step = 0.3 * step
    steering, spectra = echo_model.factors(images, step[:, None])
    found = (images.gain[0, :, 0, None, None] * steering[0, 0, :, 0, :, None] * spectra[0, 0, :, 0, None]).numpy()

    frequencies = scene.carrier_hz + scene.subcarriers.spacing_hz * np.array(scene.subcarrier_indices)
    for channel, mount in zip(found, mounts(scene), strict=True):
        length = np.linalg.norm(mount.antennas - np.r_[centre + offset, scene.ue_height_m], axis=1)
        expected = np.exp(-2j * np.pi * np.outer(length, frequencies) / site.C)
        assert np.mean(channel[: len(length)] * expected.conj()).real > 0.99  # the beam's squint is left out


def test_the_echoes_are_the_sites_mirror_images():
    labels = _measured.labels(site.SCENE, site.snapshots(site.places(200, 0), 0), None)
    patches = learn_echoes(SignalModel(site.SCENE), labels, 0, lambda: None).patches
    middle = (patches.centre - labels.floor_position.mean(0)).norm(dim=1).argmin()
    ue = np.r_[patches.centre[middle], site.HEIGHT]
    images = patches.images
    for n, ((stripe, _), (_, mirrors)) in enumerate(zip(site.STRIPES, site.PATHS, strict=True)):
        loud = images.gain[middle, n].abs() > 0.15 * images.gain[middle, n].abs().max()
        direction = images.direction[middle, n, loud].numpy()
        length = images.length[middle, n, loud].numpy()
        for axis, coordinate, _ in mirrors:
            ray = np.array(stripe, float) - ue
            ray[axis] = 2 * coordinate - stripe[axis] - ue[axis]
            apart = np.linalg.norm(direction - ray[:2] / np.linalg.norm(ray), axis=1)
            assert apart.min() < 0.02
            assert abs(length[apart.argmin()] - np.linalg.norm(ray)) < 0.3


@pytest.mark.parametrize("kind", ["planar", "unlike"])
def test_any_array_is_fixed_by_its_echoes_with_unknown_stripe_phases(kind):
    scene = with_arrays(bare_room("five_stripes"), kind)
    position = site.places(110, 0, ([2, 2], [3, 3]))
    position[:, 2] = scene.ue_height_m
    data = torchrs.simulate(scene, None, 25, 0, position=position, scatterers=0)
    data.y = data.y * torch.exp(2.1j * torch.arange(5) ** 2)[:, None, None]
    model = SignalModel(scene)
    labels = _measured.labels(scene, data, None)
    table = learn_echoes(model, labels._map(lambda values: values[:90]), 0, lambda: None)
    peaks = EchoFit(model, table)(labels.channel[90:], labels.floor_position[90:] + 0.1)
    assert (peaks.position[:, 0] - labels.floor_position[90:]).norm(dim=1).quantile(0.8) < 2e-3


def test_a_line_or_a_raster_of_labels_is_no_aperture():
    line = torch.stack([torch.arange(100) * 0.05, torch.zeros(100)], 1).double()
    raster = torch.cartesian_prod(*[torch.arange(16) * 0.15] * 2).double()
    for place in (line, raster):
        with pytest.raises(NoEchoesError, match="line or on a raster"):
            patch_centres(place, WAVELENGTH)
    assert len(patch_centres(torch.tensor(site.places(200, 0)[:, :2]), WAVELENGTH)[0]) > 9


def test_a_fine_scan_is_thinned_to_an_aperture():
    scan = torch.cartesian_prod(*[torch.arange(80) * WAVELENGTH / 4] * 2).double()
    assert len(patch_centres(scan[one_in_each_square(scan, 1.2 * WAVELENGTH)], WAVELENGTH)[0]) > 9


@pytest.mark.parametrize("spacing", [0.5, 1.0, 1.5])
def test_the_beams_lose_no_direction(spacing):
    beams = EchoModel(SignalModel(site.SCENE.replace(array={"antennas": 8, "spacing_wavelengths": spacing}))).beams[0]
    np.testing.assert_allclose(beams @ beams.mH, np.eye(8), atol=1e-5)


def test_no_tested_label_has_a_near_copy_among_the_trained():
    spots = torch.tensor(site.places(150, 0, ([0.5, 0.5], [5.5, 4.5]))[:, :2]).repeat(8, 1)
    place = spots + 0.004 * torch.randn(spots.shape, generator=torch.Generator().manual_seed(0))
    layout = lay_out(SignalModel(site.SCENE), place, 0)
    assert 0.07 < layout.is_held_out.double().mean() < 0.25
    assert 10 < len(layout.tested_rows) < 45  # about one for each held-out spot, and not eight
    assert torch.cdist(place[layout.tested_rows], place[~layout.is_held_out]).min() > WAVELENGTH / 2


def test_the_trial_network_never_learns_from_a_held_out_label():
    labels = _measured.labels(site.SCENE, site.snapshots(site.places(100, 0), 0), None)
    module = RadioMapModule(site.SCENE, TrainingConfig(batch_size=512, width=16), labels)
    module.position[module.layout.is_held_out] = torch.nan
    draws = Draws(torch.device("cpu"), 0)
    assert module._draw_batch(draws).position.isfinite().all()
    module.has_joined = True
    assert not module._draw_batch(draws).position.isfinite().all()
    assert module.judged_network is module.trial


def test_a_logit_finds_its_weights():
    random = torch.Generator().manual_seed(0)
    features = torch.randn(4000, 3, 2, generator=random).double()
    weights = torch.tensor([1.5, -0.7]).double()
    chosen = torch.multinomial((features @ weights).softmax(1), 1, generator=random)
    likelihood = (torch.arange(3) == chosen).double()
    np.testing.assert_allclose(_logit_weights(features, likelihood, torch.ones(4000)), weights, atol=0.1)


def test_a_map_is_trained_and_assembled_on_a_gpu(monkeypatch):
    generator = torch.Generator
    monkeypatch.setattr(torch, "Generator", lambda device=None: generator())
    labels = _measured.labels(site.SCENE, site.snapshots(site.places(90, 0, ([2, 2], [3, 3])), 0), None)
    module = RadioMapModule(site.SCENE, TrainingConfig(batch_size=4, width=16), labels)
    passes = []
    with pretend_gpu(), torch.no_grad():
        module.to("cuda")
        assert remote(module._draw_batch(Draws(torch.device("cuda"), 0)).maps)
        result = assemble(module.trial, module.network, module.labels, module.layout, 0, lambda: passes.append(1))
    assert len(passes) >= 12
    assert all(remote(table) for table in result.radio_map.buffers())
