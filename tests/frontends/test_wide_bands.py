"""Empty columns, files of slots, and a site's jobs on a wide band."""

import json
import math

import numpy as np
import pytest
import scipy.io
import torch
from helpers import angle_between, bare_room, errors, fix_rate, sure_and_wrong
from nr_slots import full_pilots, on_nr_band, sounding
from scoring import inside

import torchrs
from torchrs._cli import main
from torchrs._frontends.channel_estimation.slots import Slots

SMALL = bare_room("five_stripes").replace(array={"antennas": 4, "spacing_wavelengths": 0.5})
ROOM = on_nr_band(SMALL, 132)
INDICES = torch.tensor(ROOM.subcarrier_indices)
FOUR = full_pilots(ROOM, 4, 12)[::3]


def kinds(scene, y, **options):
    return [found["kind"] for found in torchrs.check(scene, y, **options)]


def with_columns(count, spacing_hz):
    return SMALL.replace(subcarriers={"count": count, "spacing_hz": spacing_hz, "first_index": -count // 2})


def test_the_tones_hold_the_channel_and_white_noise():
    """Against a sum of three paths, written out at the tones' own frequencies."""
    random = np.random.default_rng(0)
    gains = random.normal(size=(4, 5, 4, 3, 2)) @ [1, 1j]
    delays = random.uniform(-1e-7, 1e-7, (4, 1, 1, 1)) + random.uniform(0, 3e-8, (4, 5, 1, 3))

    def channel(subcarriers):
        frequencies = np.array(subcarriers.index_list) * subcarriers.spacing_hz
        return torch.from_numpy((gains[..., None] * np.exp(-2j * np.pi * delays[..., None] * frequencies)).sum(-2))

    noise = torch.randn(64, *ROOM.shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    y = (channel(ROOM.subcarriers) * FOUR[:, None, None]).sum(0).to(torch.complex64) + 0.1 * noise
    estimated = torchrs.Estimator(ROOM)._pipeline.channel_estimator(Slots.of(y, FOUR[None], len(INDICES)))
    ((tones, channels),) = estimated.items()
    expected = channel(tones)[channels.rows % 4]
    scale = (channels.y * expected.conj()).sum().real / expected.abs().square().sum()
    residual = (channels.y / scale - expected).flatten(0, 2)
    level = 0.1**2 / (tones.spacing_hz / (4 * 30e3))  # each tone averages the comb's columns within its spacing
    variances = torch.linalg.eigvalsh(residual.mH @ residual / len(residual)) / level
    assert variances.median() == pytest.approx(1, abs=0.06)
    assert variances.min() > 0.7
    assert variances[:-2].max() < 1.4  # the band's two edges may have more


@pytest.mark.parametrize(("columns", "spacing_hz", "used"), [(512, 30e3, 144), (64, 240e3, 20), (1024, 120e3, 400)])
def test_a_whole_fft_buffer_with_its_guard_bands_is_an_ordinary_file(columns, spacing_hz, used):
    scene = with_columns(columns, spacing_hz)
    index = torch.tensor(scene.subcarrier_indices)
    sent = (index.abs() <= used) & (index != 0) & (index % 2 == 0)
    data = torchrs.simulate(scene, 32, 18, seed=1, scatterers=0, pilots=sent + 0j)
    estimate = torchrs.Estimator(scene)(data.y * sent)
    assert fix_rate(scene, estimate, data) > 0.9
    assert ((estimate.clock_offset - data.clock_offset).abs() / estimate.clock_offset_std).median() < 1.2
    assert not kinds(scene, data.y * sent)


def test_a_buffer_in_fft_order_is_still_named():
    scene = with_columns(512, 120e3)
    sent = torch.tensor(scene.subcarrier_indices).abs() <= 200
    y = torchrs.simulate(scene, 16, 25, seed=2, scatterers=0).y * sent
    assert kinds(scene, torch.fft.ifftshift(y, -1)) == ["subcarrier_order"]


@pytest.mark.parametrize(("columns", "kept"), [(408, 300), (408, 150), (48, 32)])
def test_one_radio_that_loses_a_part_of_its_band_is_no_fault(columns, kept):
    scene = with_columns(columns, 98e6 / columns)
    data = torchrs.simulate(scene, 48, 15, seed=3, scatterers=0)
    data.y[:, 2, :, kept:] = 0
    estimate = torchrs.Estimator(scene)(data.y)
    assert fix_rate(scene, estimate, data) > 0.9
    assert inside(estimate, data.position).double().mean() > 0.85
    assert not kinds(scene, data.y)


@pytest.fixture(scope="module")
def slots():
    return sounding(ROOM, FOUR, 8, 5, seed=4)


def delayed(y, stripe, seconds):
    y = y.clone()
    y[:, stripe] *= torch.exp(-2j * math.pi * 30e3 * seconds * INDICES)
    return y


def test_sound_slots_have_no_finding_and_faulty_ones_the_right_one(slots):
    assert not kinds(ROOM, slots.y, pilots=slots.pilots, position=slots.position)
    assert kinds(ROOM, slots.y[:, [0, 1, 2, 4, 3]], pilots=slots.pilots) == ["swapped_stripes"]
    spur = slots.y.clone()
    spur[..., 792] += 100
    assert [(one["kind"], one["column"]) for one in torchrs.check(ROOM, spur, pilots=slots.pilots)] == [
        ("bad_subcarrier", 792)
    ]


def test_a_wide_bands_faults_are_named_in_its_own_terms():
    y = torchrs.simulate(ROOM, 24, 30, seed=5, scatterers=0).y
    (cable,) = torchrs.check(ROOM, delayed(y, 1, 6e-7))
    assert (cable["kind"], cable["stripe"]) == ("stripe_delay", 1)
    (carrier,) = torchrs.check(ROOM.replace(subcarriers={"count": len(INDICES), "spacing_hz": 30e3}), y)
    assert "first_index: -792" in carrier["message"]
    assert kinds(ROOM, y.conj()) == ["conjugated"]


def test_a_calibration_from_slots_learns_long_cables_phases_and_a_filter(slots):
    phases = torch.rand(5, 4, 1, generator=torch.Generator().manual_seed(0)) * 6
    hardware = torch.exp(1j * phases) * (1 - 0.4 * (INDICES / 792) ** 2) * torch.exp(0.8j * (INDICES / 792) ** 2)
    known = {"clock_offset": slots.clock_offset, "phase_offset": slots.phase_offset}
    calibration = torchrs.calibrate(
        ROOM, delayed(slots.y, 1, 3e-7) * hardware, slots.position, pilots=slots.pilots, **known
    )
    assert calibration.scene == ROOM
    assert calibration.band_response.shape == INDICES.shape
    torch.testing.assert_close(calibration.delays.mean(1), torch.tensor([0, 3e-7, 0, 0, 0]).double(), atol=1e-9, rtol=0)
    later = sounding(ROOM, FOUR, 4, 5, seed=6)
    estimate = torchrs.Estimator(ROOM, calibration=calibration)(
        delayed(later.y, 1, 3e-7) * hardware, pilots=later.pilots
    )
    assert errors(estimate, later).median() < 0.001
    assert sure_and_wrong(ROOM, estimate, later) == 0
    assert angle_between(estimate.phase_offset, later.phase_offset).median() < 0.15


def test_a_calibration_keeps_a_shared_delay_that_is_longer_than_the_tones_period():
    data = torchrs.simulate(ROOM, 6, 30, seed=1, scatterers=0)
    y = delayed(data.y, slice(None), 2e-6)
    calibration = torchrs.calibrate(
        ROOM, y, data.position, clock_offset=data.clock_offset, phase_offset=data.phase_offset
    )
    assert float(calibration.delays.mean()) == pytest.approx(2e-6, abs=1e-9)
    assert angle_between(calibration.phases, torch.zeros(())).max() < 0.2


@pytest.mark.parametrize(
    "sent", [INDICES % 6 < 2, INDICES // 96 % 2 == 0, INDICES == 5], ids=["pairs", "blocks", "one"]
)
def test_gaps_among_one_ues_columns_are_no_second_ue_and_spoil_no_other_row(sent):
    data = torchrs.simulate(ROOM, 8, 30, seed=2, scatterers=0)
    data.y[4:] *= sent
    confidence = torchrs.Estimator(ROOM, scatterers=0)(data.y).confidence
    assert confidence[: 8 if sent.sum() > 1 else 4].median() > 0.9


def test_a_survey_on_a_wide_band_gives_a_site_for_that_band():
    scene = with_columns(400, 240e3)
    walk = torchrs.simulate_walks(scene, 1, 160, 30, seed=1, scatterers=0, interval=0.1)
    cable = torch.exp(-2j * math.pi * 240e3 * 2e-7 * torch.tensor(scene.subcarrier_indices))
    walk.y[:, 2] *= cable
    site = torchrs.survey(scene, walk.y, walk.time, walk.position)
    assert site.scene.subcarriers == scene.subcarriers
    assert float(site.calibration.delays[2, 0] - site.calibration.delays[0, 0]) == pytest.approx(2e-7, abs=1e-9)
    estimate = torchrs.Estimator(site.scene, calibration=site.calibration, scatterers=0)(walk.y[::8])
    assert fix_rate(scene, estimate, walk[::8]) > 0.9
    torch.testing.assert_close(site.walk.clock_offset[::8], estimate.clock_offset, atol=1e-9, rtol=0)


def test_slots_are_compared_and_mapped(slots):
    data = torchrs.Snapshots(y=slots.y[:2], pilots=slots.pilots, position=slots.position[:8])
    (row,) = torchrs.compare(ROOM, {"grid": "grid"}, data=data).rows
    assert row["fix_rate"] == 1
    heard = torchrs.simulate(ROOM, 24, 35, seed=7, scatterers=[[3.0, 2.0, 1.5]])
    assert (torchrs.Estimator(ROOM).map(heard.y).position[0] - torch.tensor([3, 2, 1.5])).norm() < 0.1


def written(tmp_path, name="slots.npz", **arrays):
    ROOM.save(tmp_path / "scene.yaml")
    arrays = {key: np.asarray(values) for key, values in arrays.items()}
    scipy.io.savemat(tmp_path / name, arrays) if name.endswith(".mat") else np.savez(tmp_path / name, **arrays)
    return tmp_path / "scene.yaml", tmp_path / name


def run(*words):
    return main([str(word) for word in words])


def test_the_commands_take_a_file_of_slots(slots, tmp_path, capsys):
    labels = {"time": np.arange(8) * 0.01, "ue": ["a", "b", "c", "d"]}
    files = written(tmp_path, y=slots.y, pilots=slots.pilots, position=slots.position, **labels)
    assert run("estimate", *files, "-o", tmp_path / "out.csv", "--no-check") == 0
    assert "fix rate" in capsys.readouterr().out
    estimate = torchrs.load_estimate(tmp_path / "out.csv")
    assert errors(estimate, slots).max() < 0.005
    assert estimate.ue.tolist() == labels["ue"] * 8
    np.testing.assert_allclose(estimate.time, labels["time"].repeat(4))
    assert run("measure", *files, "-o", tmp_path / "measured.npz") == 0
    assert (
        errors(torchrs.locate(ROOM, torchrs.load_measurements(tmp_path / "measured.npz", ROOM)), slots).median() < 0.002
    )
    assert run("track", *files, "-o", tmp_path / "track.npz", "--no-check", "--scatterers", 0) == 0
    assert len(torchrs.load_estimate(tmp_path / "track.npz")) == 32
    capsys.readouterr()
    assert run("check", *files, "--json") == 0
    assert json.loads(capsys.readouterr().out) == {"findings": []}


def test_a_files_symbols_are_combined_for_each_ue_and_its_ports_are_no_symbols(tmp_path, capsys):
    data = sounding(ROOM, FOUR, 2, 0, seed=8, symbols=4, offset_hz=2000)
    files = written(
        tmp_path, "slots.mat", y=data.y.movedim(1, 3), pilots=data.pilots.repeat(2, 1, 1), position=data.position
    )
    axes = "snapshot,stripe,antenna,symbol,subcarrier"
    assert torch.equal(torchrs.load_snapshots(files[1], ROOM, axes=axes).y, data.y)
    assert run("estimate", *files, "-o", tmp_path / "out.npz", "--axes", axes, "--no-check") == 0
    assert errors(torchrs.load_estimate(tmp_path / "out.npz"), data).max() < 0.005
    for given in (None, axes.replace("symbol", "port")):
        with pytest.raises(torchrs.InputError, match="a port is a row of pilots"):
            torchrs.load_snapshots(files[1], ROOM, axes=given)


def test_pilots_for_as_many_ues_as_snapshots_are_told_apart_by_the_truth(slots, tmp_path):
    arrays = {"y": slots.y[:4], "pilots": slots.pilots}
    assert torchrs.load_snapshots(written(tmp_path, **arrays, position=slots.position[:16])[1], ROOM).pilots.ndim == 3
    assert torchrs.load_snapshots(written(tmp_path, **arrays, position=slots.position[:4])[1], ROOM).pilots.ndim == 2
    with pytest.warns(UserWarning, match="read as a row for each UE"):
        torchrs.load_snapshots(written(tmp_path, **arrays)[1], ROOM)
    sequences = torch.stack([torchrs.srs_pilots(ROOM, 4, sequence_id=number) for number in range(4)])
    with pytest.warns(UserWarning, match="read as a row for each snapshot"):
        torchrs.load_snapshots(written(tmp_path, y=slots.y[:4], pilots=sequences[None])[1], ROOM)
    with pytest.raises(torchrs.InputError, match=r"ue has shape \[4, 8\]"):
        torchrs.load_snapshots(written(tmp_path, y=slots.y, pilots=slots.pilots, ue=np.ones((4, 8)))[1], ROOM)


@pytest.mark.parametrize("suffix", [".npz", ".h5", ".mat"])
def test_slots_are_indexed_saved_and_joined_whole(slots, tmp_path, suffix):
    data = torchrs.Snapshots(
        y=slots.y,
        pilots=slots.pilots,
        position=slots.position,
        time=torch.arange(8.0).double(),
        ue=torch.arange(4) + 10,
    )
    assert torch.equal(data[2].position, slots.position[8:12])
    assert data.to_dict()["ue"].tolist() == [10, 11, 12, 13] * 8
    assert torch.equal(next(iter(torch.utils.data.DataLoader(data, 3))).position, slots.position[:12])
    paths = [tmp_path / f"{name}{suffix}" for name in "ab"]
    torchrs.save_snapshots(paths[0], data[:3])
    torchrs.save_snapshots(paths[1], data[3:])
    again = torchrs.load_snapshots(paths, ROOM)
    for name in ("y", "pilots", "position", "time", "ue"):
        torch.testing.assert_close(getattr(again, name), getattr(data, name), check_dtype=False)
