"""Calibrations from snapshots, on traced and on measured channels."""

import json
import os
from pathlib import Path

import measured
import pytest
import torch
from helpers import ROOT, angle_between, errors, fix_rate, hardware, sample

import torchrs

MEASURED = Path(os.environ.get("TORCHRS_MEASURED", ROOT.parent / "shared" / "data" / "measured_kuleuven"))
TECHTILE = Path(os.environ.get("TORCHRS_TECHTILE", MEASURED.with_name("measured_techtile")))


@pytest.mark.parametrize("per_antenna", [False, True])
def test_the_raytraced_office(per_antenna):
    scene, data = sample("raytraced_office")
    y = data.y * hardware(scene, per_antenna)
    calibration = torchrs.calibrate(scene, y[:16], data.position[:16])
    assert calibration.unexplained < 0.05
    assert calibration.phase_residual < 0.1
    estimate = torchrs.Estimator(scene, calibration=calibration)(y[16:])
    assert fix_rate(scene, estimate, torchrs.Snapshots(y=y[16:], position=data.position[16:])) >= 0.95


def test_known_offsets_fix_what_all_antennas_share(paper):
    data = torchrs.simulate(paper, 24, 30, seed=0, scatterers=0)
    factor = hardware(paper) * torch.tensor([1.2, 0.8] * 4)[:, None]
    y = data.y * factor
    y[0] = torch.nan
    with torch.no_grad():
        calibration = torchrs.calibrate(
            paper, y, data.position, clock_offset=data.clock_offset, phase_offset=data.phase_offset
        )
    assert calibration.snapshots == 23
    assert (calibration.correction() * factor - 1).abs().max() < 0.08
    estimate = torchrs.Estimator(paper, calibration=calibration)(y[1:])
    assert (estimate.clock_offset - data.clock_offset[1:]).abs().median() < 0.2e-9
    assert angle_between(estimate.phase_offset, data.phase_offset[1:]).median() < 0.02


def test_wrong_positions_show_in_the_report():
    scene, data = sample("raytraced_office")
    assert torchrs.calibrate(scene, data.y[:16], data.position[16:]).unexplained > 0.5


def test_the_file_is_tied_to_its_scene_and_version(paper, tmp_path):
    path = tmp_path / "calibration.json"
    zeros = torch.zeros(4, 8, dtype=torch.float64)
    torchrs.Calibration(scene=paper, phases=zeros + 1, delays=zeros).save(path)
    assert torch.equal(torchrs.Calibration.load(path, paper.replace(walls=[])).phases, zeros + 1)
    with pytest.raises(torchrs.InputError, match=r"another scene.*carrier_hz"):
        torchrs.Estimator(paper.replace(carrier_hz=3.6e9), calibration=path)
    content = json.loads(path.read_text())
    for text, message in [
        (json.dumps(content | {"format_version": 5}), "version 5"),
        (json.dumps(content | {"phases": [1]}), "damaged"),
        (json.dumps(content)[:-40], "damaged"),
        ("{}", "not a torchrs calibration"),
    ]:
        path.write_text(text)
        with pytest.raises(torchrs.InputError, match=message):
            torchrs.Calibration.load(path)


@pytest.mark.skipif(
    not MEASURED.is_dir(), reason="the KU Leuven channels are not in the repository; set TORCHRS_MEASURED"
)
def test_measured_channels():
    scene = torchrs.Scene.load(MEASURED / "scene.yaml")
    reference = torchrs.load_snapshots(MEASURED / "reference.npz", scene)
    data = torchrs.load_snapshots(MEASURED / "snapshots.npz", scene)
    raw = torchrs.Estimator(scene)(data.y)
    assert (raw.status == 2).all()
    assert (raw.confidence < 0.1).all()
    assert torchrs.check(scene, data.y)[0]["kind"] == "uncalibrated"
    calibration = torchrs.calibrate(scene, reference.y, reference.position)
    for init in ("grid", "general"):
        estimate = torchrs.Estimator(scene, init, calibration=calibration)(data.y)
        assert errors(estimate, data).max() < 2e-3
        assert (estimate.status == 0).all()


@pytest.mark.skipif(not TECHTILE.is_dir(), reason="the Techtile runs are not in the repository; set TORCHRS_TECHTILE")
@pytest.mark.parametrize(("surveyed", "least", "median"), [(False, 0.8, 0.035), (True, 0.93, 0.02)])
def test_measured_single_antennas(surveyed, least, median):
    scene = torchrs.Scene.load(TECHTILE / "scene.yaml")
    estimate, truth, _ = measured.located(scene, measured.runs(TECHTILE)[1:2], measured.interleaved, surveyed)
    miss = (estimate.position - truth).norm(dim=-1)
    fixed = (miss < scene.wavelength / 4).double()
    assert fixed.mean() >= least
    assert miss.median() <= median
    assert abs(estimate.confidence.mean() - fixed.mean()) < 0.12
    assert ((estimate.confidence > 0.99) * (1 - fixed)).mean() <= 0.02


def test_a_receivers_filter_is_learned_under_deterministic_algorithms():
    scene, data = sample("raytraced_office")
    band = torch.linspace(-1, 1, 32)
    y = data.y * torch.polar(1 - 0.4 * band**4, 1.5 * band**2)
    torch.use_deterministic_algorithms(True)
    try:
        calibration = torchrs.calibrate(scene, y[:16], data.position[:16])
        estimate = torchrs.Estimator(scene, calibration=calibration)(y[16:])
    finally:
        torch.use_deterministic_algorithms(False)
    assert errors(estimate, data[16:]).median() < 1e-3
    assert estimate.unexplained.median() < 0.05
    assert calibration.held_out_median < 2e-3
    assert not calibration.poor


def pairs_on_one_tone():
    """Two antennas a stripe and no shared phase: one path explains any snapshot of a stripe."""
    scene = sample("raytraced_lab")[0]
    array = {"antennas": 2, "spacing_wavelengths": 0.5}
    tone = {"count": 1, "spacing_hz": 1e6}
    return scene.replace(array=array, subcarriers=tone, sync="none", room=None, region=scene.region)


def test_a_calibration_on_shuffled_positions_is_known_to_be_poor():
    scene = pairs_on_one_tone()
    data = torchrs.simulate(scene, 64, 30, seed=0, scatterers=0)
    assert not torchrs.calibrate(scene, data.y, data.position).poor
    with pytest.warns(UserWarning, match="calibration is poor"):
        poor = torchrs.calibrate(scene, data.y, data.position.roll(1, 0))
    assert torchrs.check(scene, data.y, calibration=poor)[0]["kind"] == "uncalibrated"


def test_noise_is_no_signal_where_a_stripe_has_two_samples():
    scene = pairs_on_one_tone()
    noise = torch.randn(300, *scene.shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    assert (torchrs.Estimator(scene)(noise).status == 0).double().mean() < 0.02
