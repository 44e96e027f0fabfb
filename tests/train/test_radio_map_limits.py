"""Radio maps of scenes and labels that allow no echoes, or no map."""

import mirrored_site as site
import numpy as np
import pytest
import torch
from helpers import DATA, C, errors

import torchrs
from torchrs import Source
from torchrs._model.signal import SignalModel
from torchrs._site.calibration.offsets import blank_calibration
from torchrs._site.radio_map import assembly
from torchrs._site.radio_map.apertures import NoEchoesError, patch_centres
from torchrs._site.radio_map.echo_learning import learn_echoes
from torchrs._site.radio_map.error_fit import _variance_factor
from torchrs._site.radio_map.labels import lay_out
from torchrs.train import TrainingConfig, _measured, train
from torchrs.train._radio_map import RadioMapModule

SCENE = site.SCENE
BRIEF = TrainingConfig(steps=2, batch_size=8, width=16)
STORED = DATA / "stored" / "0.6.0" / "radio_map.safetensors"
LABELS = site.snapshots(site.places(70, 0), 0)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"sync": "clock"}, "keep their phases, and the scene has 'sync: clock'"),
        ({"ue_height_m": None}, "hold at one height"),
        ({"tolerance": {"ue_height_m": 0.1}}, "hold at one height"),
        ({"subcarriers": {"count": 300, "spacing_hz": 1e6}}, "up to 256 subcarriers, and the scene spans 300"),
    ],
)
def test_a_scene_that_rules_out_echoes_says_why(changes, reason):
    with pytest.raises(NoEchoesError, match=reason):
        learn_echoes(SignalModel(SCENE.replace(**changes)), _measured.labels(SCENE, LABELS, None), 0, lambda: None)


def test_too_few_labels_are_no_aperture():
    with pytest.raises(NoEchoesError, match="40 labels that are a wavelength or more apart"):
        patch_centres(LABELS.position[:39, :2], SCENE.wavelength)


def test_labels_are_refused_if_each_held_out_one_has_a_trained_copy():
    # The held-out squares are three wavelengths wide. The labels fill two, and the seed draws a third that they graze.
    grid = torch.cartesian_prod(torch.arange(16) * 0.401, torch.arange(8) * 0.401).double()
    with pytest.raises(torchrs.InputError, match="none can be held out"):
        lay_out(SignalModel(SCENE), grid * SCENE.wavelength, 0)


def test_a_map_without_a_height_or_a_clock_answers_by_its_network(tmp_path, capsys):
    scene = SCENE.replace(ue_height_m=None, sync="none")
    labels = torchrs.Snapshots(y=LABELS.y, position=LABELS.position.clone())
    labels.position[:, 2] += torch.linspace(-0.5, 0.5, len(labels))
    assert train(scene, tmp_path / "map", BRIEF, data=labels, radio_map=True, check=False)["echo_patches"] == 0
    assert "'sync: none'" in capsys.readouterr().err

    start = torchrs.LearnedInitializer(scene, tmp_path / "map")(LABELS.y[:8])
    variance = start.position_std[:, 0].square()
    np.testing.assert_allclose(start.position[:, 0, 2], site.HEIGHT, atol=0.1)
    height_std = (variance[:, 2] - variance[:, 0]).sqrt()
    np.testing.assert_allclose(height_std, labels.position[:, 2].std(), rtol=0.4)  # from about ten held-out labels

    # The clock offset is the first stripe's, whatever the others' are.
    frequencies = site.SPACING * torch.tensor(scene.subcarrier_indices)
    delays = torch.tensor([0, 4e-8, 4e-8])[:, None, None]
    estimator = torchrs.Estimator(scene, "learned", checkpoint=tmp_path / "map", scatterers=0)
    estimate = estimator(LABELS.y[:8] * torch.exp(-2j * np.pi * frequencies * delays))
    by_network = estimate.source == Source.RADIO_MAP_NETWORK
    assert by_network.sum() >= 4
    assert (estimate.clock_offset - LABELS.clock_offset[:8])[by_network].abs().median() < 2 / C


def test_fingerprints_are_thinned_evenly_until_they_fit(monkeypatch):
    labels = _measured.labels(SCENE, LABELS, None)
    network = RadioMapModule(SCENE, BRIEF, labels).network
    bytes_per_label = len(SCENE.stripes) * network.architecture.beams * network.architecture.delays
    monkeypatch.setattr(assembly, "_FINGERPRINT_BYTES", 20 * bytes_per_label)
    positions = assembly._fingerprints(network, labels).positions.double()
    assert 12 <= len(positions) <= 20
    assert torch.cdist(labels.floor_position, positions).amin(1).max() < 0.6


def test_the_echoes_variance_is_widened_to_their_errors_and_never_narrowed():
    error = torch.tensor(np.random.default_rng(0).normal(size=(5000, 2)))
    covariance = torch.eye(2).double().expand(5000, 2, 2)
    assert _variance_factor(2 * error, covariance) == pytest.approx(4, rel=0.1)
    assert _variance_factor(error / 2, covariance) == 1
    assert _variance_factor(error[:0], covariance[:0]) == 1


def test_the_network_answers_where_no_patch_of_echoes_lies_near():
    estimator = torchrs.Estimator(SCENE, "learned", checkpoint=STORED)
    assert (estimator(LABELS.y[:2]).source == Source.RADIO_MAP_ECHOES).all()
    estimator.initializer._network.echoes.table.patches.centre.add_(100)
    estimate = estimator(LABELS.y[:2])
    assert (estimate.source == Source.RADIO_MAP_NETWORK).all()
    assert errors(estimate, LABELS[:2]).max() < 0.5


def test_the_labels_of_a_wide_band_are_calibrated_once():
    scene = SCENE.replace(subcarriers={"count": 700, "spacing_hz": 120e3, "first_index": -350})
    clean = site.snapshots(site.places(4, 0), 0, scene=scene)
    calibration = blank_calibration(scene)
    calibration.phases += torch.arange(12.0).view(3, 4)
    received = torchrs.Snapshots(y=clean.y * torch.exp(1j * calibration.phases)[..., None], position=clean.position)
    expected = _measured.labels(*_measured.on_few_tones(scene, clean, None))
    labels = _measured.labels(*_measured.on_few_tones(scene, received, calibration))
    torch.testing.assert_close(labels.channel, expected.channel, atol=1e-3, rtol=0)


def test_echoes_that_no_held_out_label_lies_near_are_left_out(tmp_path, monkeypatch, capsys):
    stored = torchrs.LearnedInitializer(SCENE, STORED)._network.echoes.table
    stored.patches.centre.add_(100)
    monkeypatch.setattr(assembly, "learn_echoes", lambda *_: stored)
    assert train(SCENE, tmp_path / "map", BRIEF, data=LABELS, radio_map=True, check=False)["echo_patches"] == 0
    assert "only around 0 held-out ones" in capsys.readouterr().err
