"""The seam: measurements made in plain NumPy, and those that the front ends make."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import DATA, C, ceiling_scene, errors, fix_rate, sample, sure_and_wrong
from plain_measurements import ANCHORS, CARRIERS, SITE, STD, measured
from scoring import inside

import torchrs

LAB, IN_LAB = sample("raytraced_lab")


ROWS = measured(120)


def test_the_error_is_at_the_bound_and_the_covariance_holds_it():
    estimate = torchrs.locate(SITE, ROWS)
    ray = ROWS.position.numpy()[:, None] - ANCHORS
    slope = (ray / np.linalg.norm(ray, axis=-1, keepdims=True))[..., :2]
    slope = slope - slope.mean(1, keepdims=True)
    information = slope.mT @ slope * ((2 * np.pi * CARRIERS / C) ** 2).sum() / STD["phase_std"] ** 2
    bound = np.sqrt(np.trace(np.linalg.inv(information), axis1=1, axis2=2).mean())
    assert errors(estimate, ROWS).square().mean().sqrt() == pytest.approx(bound, rel=0.2)
    assert bound < estimate.position_covariance.diagonal(dim1=1, dim2=2).sum(-1).median().sqrt() < 1.5 * bound
    assert inside(estimate, ROWS.position).double().mean() > 0.95
    assert estimate.confidence.mean() > 0.99
    clock = (ROWS.delay - torch.tensor(np.linalg.norm(ray, axis=-1)) / C).mean(1)
    assert (estimate.clock_offset - clock).abs().max() < 1e-10


@pytest.mark.parametrize(
    ("missing", "median"),
    [
        (["delay"], 2e-3),
        (["cosines"], 2e-3),
        (["phase"], 0.06),
        (["delay", "cosines"], 2e-3),
        (["delay", "phase"], 0.12),
        (["cosines", "phase"], 0.06),
    ],
)
def test_any_kind_may_be_missing(missing, median):
    rows = replace(ROWS[:24], **dict.fromkeys(missing))
    estimate = torchrs.locate(SITE, rows)
    assert errors(estimate, rows).median() < median
    assert sure_and_wrong(SITE, estimate, rows) == 0


def test_poor_delays_still_give_fixes():
    noise = torch.randn(24, 5, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    rows = replace(ROWS[:24], delay=ROWS.delay[:24] + 2e-9 * noise, delay_std=2e-9, cosines=None)
    assert fix_rate(SITE, torchrs.locate(SITE, rows), rows) > 0.9


def test_wild_outliers_are_left_out():
    rows = ROWS[:]
    stripe = torch.arange(120) % 5
    rows.delay = ROWS.delay.clone()
    rows.phase = ROWS.phase.clone()
    rows.delay[torch.arange(120), stripe] += torch.linspace(-4e-8, 2e-7, 120)
    rows.phase[torch.arange(120), (stripe + 2) % 5, 0] += 2.5
    estimate = torchrs.locate(SITE, rows)
    assert fix_rate(SITE, estimate, rows) > 0.95
    assert sure_and_wrong(SITE, estimate, rows) == 0


def test_a_row_with_nothing_valid_changes_no_other():
    rows = replace(ROWS[:6], **{name: getattr(ROWS, name)[:6].clone() for name in ("delay", "cosines", "phase")})
    rows.delay[2] = math.nan
    rows.cosines[2] = math.inf
    rows.phase[2] = math.nan
    estimate = torchrs.locate(SITE, rows)
    kept = [0, 1, 3, 4, 5]
    assert estimate.status.tolist() == [0, 0, 3, 0, 0, 0]
    assert estimate.position[2].isnan().all()
    torch.testing.assert_close(
        estimate.position[kept], torchrs.locate(SITE, ROWS[:6]).position[kept], atol=1e-9, rtol=0
    )
    assert len(torchrs.locate(SITE, ROWS[3])) == 1


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"delay": ROWS.delay[:, :4]}, r"delay is of shape \[120, 4\].*\[120, 5\]"),
        ({"cosines": ROWS.cosines[:7]}, "cosines"),
        ({"carrier_hz": None}, "2 carriers.*carrier_hz"),
        ({"carrier_hz": [3.5, 4.5]}, "hertz"),
        ({"delay_std": torch.ones(3)}, "delay_std.*broadcast"),
        ({"phase_std": torch.ones(120, 1, 1).index_fill(0, torch.tensor(7), 0)}, "phase_std is 0 in row 7"),
        ({"line_of_sight": 2.0}, "probability"),
        ({"time": torch.zeros(5)}, "time"),
        (dict.fromkeys(["delay", "cosines", "phase"]), "no position follows"),
        (
            {"cosines": None, "phase": None, "delay": ROWS.delay.index_fill(1, torch.arange(3), math.nan)},
            "No position follows.*Row 0",
        ),
    ],
)
def test_bad_measurements_are_named(changes, named):
    with pytest.raises(torchrs.InputError, match=named):
        torchrs.locate(SITE, replace(ROWS, **changes))


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5", ".csv"])
@pytest.mark.parametrize("count", [1, 5])
def test_files_round_trip(tmp_path, suffix, count):
    rows = replace(ROWS[:count], time=torch.arange(count).double() / 8, ue=np.array(["007", "b"] * 3)[:count])
    torchrs.save_measurements(tmp_path / f"a{suffix}", rows)
    loaded = torchrs.load_measurements(tmp_path / f"a{suffix}", SITE)
    assert loaded.ue.tolist() == rows.ue.tolist()
    torch.testing.assert_close(vars(replace(loaded, ue=None)), vars(replace(rows, ue=None)), atol=0, rtol=0)


def test_a_table_from_a_spreadsheet(tmp_path):
    header = ";".join(f"Delay_{n}" for n in range(5))
    lines = [";".join(f"{value:.9e}".replace(".", ",") for value in row) + ";1,5e-10;ok" for row in ROWS.delay[:3]]
    (tmp_path / "a.csv").write_text(
        "\r\n".join(["Run 4", f"{header};delay_std;note", *lines, ""]), encoding="utf-8-sig"
    )
    loaded = torchrs.load_measurements(tmp_path / "a.csv", SITE)
    torch.testing.assert_close(loaded.delay, ROWS.delay[:3], atol=1e-14, rtol=0)
    assert loaded.delay_std.unique().tolist() == [1.5e-10]


@pytest.mark.parametrize("init", ["general", "grid"])
def test_measure_then_locate_is_estimate(init):
    estimator = torchrs.Estimator(LAB, init, 0)
    y = torch.cat([IN_LAB.y, 0 * IN_LAB.y[:1]])
    direct = estimator(y)
    measurements = estimator.measure(y)
    located = torchrs.locate(LAB, measurements)
    assert located.status[-1] == 3
    assert (located.position - direct.position).norm(dim=-1).nanmedian() < 5e-4
    assert fix_rate(LAB, located[:-1], IN_LAB) >= fix_rate(LAB, direct[:-1], IN_LAB) - 0.03


def test_measured_values_are_the_simulated_truth_within_their_deviations(paper):
    scene = paper.replace(walls=[], array={"antennas": 8, "spacing_wavelengths": 0.5, "wavefront": "planar"})
    data = torchrs.simulate(scene, 100, 20, seed=0, scatterers=0)
    found = torchrs.Estimator(scene).measure(data.y)
    ray = data.position[:, None] - torch.tensor([s.position for s in scene.stripes])
    ranges = ray.norm(dim=-1)
    azimuth = torch.tensor([math.radians(stripe.azimuth_deg) for stripe in scene.stripes])
    misses = {
        "delay": found.delay - ranges / C - data.clock_offset[:, None],
        "cosines": found.cosines - ((ray[..., 0] * azimuth.cos() + ray[..., 1] * azimuth.sin()) / ranges)[..., None],
        "phase": torch.exp(
            1j * (found.phase - data.phase_offset[:, None] + 2 * math.pi * ranges / scene.wavelength)
        ).angle(),
    }
    for name, miss in misses.items():
        assert (miss / getattr(found, f"{name}_std")).std() == pytest.approx(1, abs=0.2), name


def with_hardware(rows):
    offsets = torch.linspace(-1, 1, 5, dtype=torch.float64)
    bare = replace(rows, delay_std=None, cosines_std=None, phase_std=None)
    return replace(
        bare,
        delay=rows.delay + 3e-9 * offsets,
        cosines=rows.cosines + 0.05 * offsets[:, None],
        phase=rows.phase + 3 * offsets[:, None] ** 3,
    )


def test_a_calibration_learns_offsets_and_deviations(tmp_path):
    known = with_hardware(measured(300, 1))
    later = with_hardware(ROWS)
    known.position[::5] = math.nan
    known.delay[1::17, 2] = 1.0
    torchrs.calibrate(SITE, known).save(tmp_path / "c.json")
    calibration = torchrs.Calibration.load(tmp_path / "c.json")
    assert calibration.snapshots == 240
    assert calibration.held_out_median < 2e-3 < calibration.uncalibrated_median
    for name, std in STD.items():
        assert getattr(calibration.measurements, name).mean() == pytest.approx(std, rel=0.2)
    with pytest.warns(UserWarning, match="delay_std"):
        assert fix_rate(SITE, torchrs.locate(SITE, later[:20]), later[:20]) < 0.2
    assert fix_rate(SITE, torchrs.locate(SITE, later, calibration), later) == 1
    with pytest.raises(torchrs.InputError, match="made from measurements"):
        torchrs.Estimator(SITE, calibration=calibration)
    with pytest.raises(torchrs.InputError, match="carriers"):
        torchrs.locate(SITE, replace(later, carrier_hz=[3.5e9, 6e9]), calibration)


def test_a_track_on_two_carriers_gains():
    time = 0.02 * np.arange(40)
    walk = replace(
        measured(40, 2, np.c_[1 + time, 2 + 0.3 * np.sin(2 * time), 1 + 0 * time]),
        time=torch.tensor(time),
        cosines=None,
    )
    tracker = torchrs.Tracker(SITE)
    track = tracker(walk)
    live = torch.cat([tracker.step(walk[i]).position for i in range(40)])
    assert errors(track, walk).max() < 3e-3
    assert (live - walk.position).norm(dim=-1).max() < 4e-3
    assert errors(track, walk).mean() < errors(torchrs.locate(SITE, walk), walk).mean()
    assert torch.equal(track.time, walk.time)


def test_the_commands(cli):
    scene = DATA / "raytraced_lab" / "scene.yaml"
    snapshots = DATA / "raytraced_lab" / "snapshots.npz"
    assert cli("measure", scene, snapshots, "-o", "m.csv")[0] == 0
    for command in (["estimate"], ["track", "--interval", 5], ["calibrate"]):
        code, out, _ = cli(*command, scene, "m.csv", "-o", "out.npz")
        assert code == 0
        assert "fix rate" in out or "phase offsets" in out
    torchrs.save_measurements("m.npz", torchrs.load_measurements("m.csv", scene))
    refused = [["check", "--plot", "p.png"], ["survey", "-o", "site"], ["compare"], ["measure", "-o", "n.npz"]]
    refused += [
        ["estimate", "-o", "a.npz", *flags] for flags in (["--init", "rml"], ["--axes", "BNMK"], ["--scatterers", 2])
    ]
    for command, *flags in refused:
        code, _, err = cli(command, scene, "m.npz", *flags)
        assert code == 2
        assert "needs snapshots" in err


def test_a_real_array_is_not_taken_for_snapshots_in_silence(tmp_path):
    np.savez(tmp_path / "a.npz", stuff=np.ones((3, *LAB.shape, 2)))
    with pytest.warns(UserWarning, match="real and imaginary parts"):
        torchrs.load_snapshots(tmp_path / "a.npz", LAB)
    with pytest.raises(torchrs.InputError, match="Single antennas"):
        torchrs.Estimator(ceiling_scene()).measure(torch.ones(1, 20, 1, 1, dtype=torch.complex64))
