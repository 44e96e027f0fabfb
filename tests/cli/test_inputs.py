"""What the commands make of their files and flags, and what they say of them."""

import errno
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from figures import assert_close, panels_of, points
from helpers import errors

import torchrs
from torchrs._cli import checking, train

DATA = torchrs.simulate("paper", 4, 30, seed=0)
TIME = 0.1 * np.arange(4)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    measurements = torchrs.Estimator("paper").measure(DATA.y)
    torchrs.save_snapshots(folder / "snapshots.npz", DATA)
    torchrs.save_measurements(folder / "measurements.npz", measurements)
    np.savez(folder / "delays.npz", delay=measurements.delay, delay_std=1e-10)
    np.savez(folder / "timed.npz", y=DATA.y, time=TIME, ue=["a", "b", "a", "b"])
    (folder / "notes.yaml").write_text("# to do")
    return folder


@pytest.fixture
def run(cli, files, tmp_path):
    """Run a command line in a copy of the folder of `files`."""
    shutil.copytree(files, tmp_path, dirs_exist_ok=True)
    return lambda line: cli(*line.split())


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "usage: torchrs"),
        ("estimate paper delays.npz -o a.npz --conjugate", "these measurements have none"),
        ("estimate paper delays.npz snapshots.npz -o a.npz", "snapshots.npz holds snapshots, and other files meas"),
        ("estimate paper delays.npz -o a.npz --key delay", "'delay' is float64 [4, 4]. It must be complex"),
        ("estimate paper delays.npz -o a.npz --map b.npz", "--map needs snapshots"),
        ("estimate paper snapshots.npz -o a.tum", "A TUM trajectory needs each snapshot's time"),
        ("estimate paper snapshots.npz -o a.npz --interval -1", "interval must be"),
        ("estimate paper snapshots.npz -o a.npz --memory-mb 0", "--memory-mb must be a whole number from 1"),
        ("scene paper -o notes.yaml", "notes.yaml exists, and may hold your edits"),
        ("survey paper timed.npz -o notes.yaml/site", "a file is in the way"),
        ("train -o a.safetensors --data snapshots.npz", "--data needs its SCENE"),
        ("compare paper --init rml --grid-step 1e-5 --out a", "Raise --grid-step"),
    ],
)
def test_a_refused_command_names_the_cause_and_writes_nothing(run, files, line, message):
    code, _, err = run(line)
    assert code == 2
    assert message in err
    assert {path.name for path in Path().iterdir()} == {path.name for path in files.iterdir()}


def test_an_unforeseen_error_is_not_taken_for_a_lack_of_memory(run, monkeypatch):
    def fail(_):
        raise RuntimeError("a bug")

    monkeypatch.setattr("torchrs._cli.scene.summary", fail)
    with pytest.raises(RuntimeError, match="a bug"):
        run("scene paper")


def test_measurements_take_their_truth_from_a_table(run):
    np.savetxt("truth.csv", DATA.position + torch.tensor([0.3, 0.4, 0]), delimiter=",", header="x,y,z")
    code, out, _ = run("estimate paper measurements.npz -o a.npz --positions truth.csv --no-check")
    assert code == 0
    assert "median 500 mm" in out


def test_measurements_that_contradict_each_other_are_named_by_estimate_and_check(run):
    rows = torchrs.load_measurements("measurements.npz", "paper")
    torchrs.save_measurements("wrong.npz", replace(rows, delay=rows.delay.flip(1), cosines=rows.cosines.flip(1)))
    assert "contradict their own deviations" in run("estimate paper wrong.npz -o a.npz --no-check")[2]
    code, out, _ = run("check paper wrong.npz --json")
    expected = torchrs.check("paper", torchrs.load_measurements("wrong.npz", "paper"))
    assert json.loads(out) == {"findings": expected}
    assert code == 1


def test_a_needless_conjugate_is_advised_against(run):
    code, out, _ = run("check paper snapshots.npz --conjugate")
    assert code == 1
    assert "without --conjugate" in out


def test_the_check_after_an_estimate_only_warns_and_is_brief(run, monkeypatch):
    def refuse(*_, **__):
        raise torchrs.InputError("Too few snapshots.")

    monkeypatch.setattr(checking, "check", refuse)
    code, _, err = run("estimate paper snapshots.npz -o a.npz")
    assert code == 0
    assert "warning: Too few snapshots." in err

    monkeypatch.setattr(checking, "check", lambda *_, **__: [{"kind": "dead", "message": "It is silent."}] * 11)
    err = run("estimate paper measurements.npz -o a.npz")[2]
    assert err.count("warning: dead") == 8
    assert "lists 3 more findings" in err


def test_the_summary_leaves_out_what_is_unknown(run):
    unknown = np.full(4, np.nan)
    np.savez("unknown.npz", y=DATA.y, position=np.full((4, 3), np.nan), clock_offset=unknown, phase_offset=unknown)
    out = run("estimate paper unknown.npz -o a.npz --no-check")[1]
    assert "mean confidence" in out
    assert not any(words in out for words in ("fix rate", "position error", "clock error", "phase error"))

    np.savez("silent.npz", y=0 * DATA.y)
    out = run("estimate paper silent.npz -o a.npz --no-check")[1]
    assert "4 invalid" in out
    assert "mean confidence" not in out


def test_the_summary_counts_fallbacks_and_excuses_a_rare_misfit(run, monkeypatch):
    estimate = torchrs.Estimator("paper")(DATA.y)[[0] * 100]
    estimate.fallback[:3] = True
    estimate.status[0] = torchrs.Status.MODEL_MISFIT
    monkeypatch.setattr("torchrs.Estimator.forward", lambda *_, **__: estimate)
    _, out, err = run("estimate paper snapshots.npz -o a.npz --no-check --ignore-truth")
    assert "fell back to grid 3 snapshots" in " ".join(out.split())
    assert "1 of 100 snapshots" in err
    assert "So few are usually UEs in corners" in err


def test_tracks_of_two_ues_are_two_trajectories_at_the_files_own_times(run):
    code, out, err = run("track paper timed.npz -o a.tum --interval 5 --no-check")
    assert code == 0
    assert "a_a.tum" in out
    assert "--interval is not used" in err
    np.testing.assert_allclose(np.loadtxt("a_b.tum")[:, 0], TIME[1::2])


def test_a_map_as_arrays_and_a_plot_of_the_true_scatterers(run):
    code, _, _ = run("estimate paper snapshots.npz -o a.npz --map map.npz --plot a.png --memory-mb 500 --no-check")
    assert code == 0
    assert errors(torchrs.load_estimate("a.npz"), DATA).max() < 0.01
    assert_close(np.load("map.npz")["position"], torchrs.Estimator("paper").map(DATA.y).position, atol=1e-4)
    assert_close(points(panels_of("a.png")[0], "True scatterer"), DATA.scatterers.flatten(0, 1)[:, :2])


def test_a_calibration_at_one_spot_says_what_it_absorbs(run):
    torchrs.save_snapshots("spot.npz", DATA[[0] * 4])
    code, _, err = run("calibrate paper spot.npz -o a.json")
    assert code == 0
    assert "One spot fits by construction" in err


def test_a_map_of_hybrid_bounds_at_an_unknown_height_lies_halfway_up(run, paper):
    Path("free.json").write_text(json.dumps(paper.replace(ue_height_m=None).to_dict()))
    assert run("bounds free.json --map a.png --map-size 2 --hybrid")[0] == 0
    title = panels_of("a.png")[0].get_title()
    assert title.startswith("Coherent hybrid")
    assert f"height {np.mean(paper.region.z):g} m" in title


def test_an_output_that_is_no_text_is_no_scene(run):
    Path("a.npz").write_bytes(b"\xff\xfe stripes:")  # it starts as UTF-16, and ends in half a character
    assert run("simulate paper -o a.npz --count 2")[0] == 0
    assert len(torchrs.load_snapshots("a.npz", "paper")) == 2


def test_a_survey_does_not_start_if_the_earlier_scene_cannot_be_kept(run, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    Path("site").mkdir()
    Path("site/scene.yaml").write_text("stripes: []")
    Path("site/surfaces.json").write_text("[]")
    monkeypatch.setattr(shutil, "copy2", fail)
    code, _, err = run("survey paper timed.npz -o site")
    assert code == 2
    assert "scene.yaml could not be kept" in err
    assert Path("site/scene.yaml").read_text() == "stripes: []"


def test_training_takes_its_positions_from_the_walk_beside_the_scene(run, monkeypatch):
    calls = []
    monkeypatch.setattr(train, "train", lambda *_, **options: calls.append(options))
    assert run("scene paper -o scene.yaml")[0] == 0
    np.savez("walk.npz", position=DATA.position)
    code, _, err = run("train scene.yaml -o a.safetensors --data timed.npz")
    assert code == 0
    assert "The positions are those of walk.npz" in err
    assert torch.equal(calls[0]["data"].position, DATA.position)


def test_a_logger_that_is_not_installed_names_its_extra(run, monkeypatch):
    def missing(*_, **__):
        raise ModuleNotFoundError("tensorboard")

    monkeypatch.setattr(train, "TensorBoardLogger", missing)
    code, _, err = run("train paper -o a.safetensors --logger tensorboard")
    assert code == 2
    assert 'pip install ".[tensorboard]"' in err
