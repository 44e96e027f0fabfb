"""Times and labels as recorders write them, and tracks as other tools read them."""

import csv
import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch

import torchrs

SCENE = torchrs.Scene.load("paper")
WALK = torchrs.simulate_walks(SCENE, 1, 12, 20, seed=0, interval=0.05, scatterers=0)
Y = WALK.y.numpy()
TIME = WALK.time.numpy()
TRUTH = WALK.position.numpy()
TRACKER = torchrs.Tracker(SCENE, scatterers=0)
CLEAN = TRACKER(Y, TIME)
QUICK = ["--no-check", "--scatterers", 0]
STAMPS = {
    "milliseconds": ((TIME * 1e3).round(), "ms"),
    "epoch nanoseconds": ((TIME * 1e9).round().astype(np.int64) + 1_790_000_000 * 10**9, "ns"),
    "a counter that wraps": (((TIME * 1e6).round().astype(np.int64) + 2**32 - 200_000).astype(np.uint32), "us"),
    "dates": (np.datetime64("2026-03-01T10:00:00", "ns") + (TIME * 1e9).round().astype("timedelta64[ns]"), None),
}


def assert_clean(track):
    torch.testing.assert_close(track.position, CLEAN.position, atol=1e-5, rtol=0)
    torch.testing.assert_close(track.velocity, CLEAN.velocity, atol=1e-3, rtol=0)


def write(suffix, **arrays):
    if suffix == "h5":
        with h5py.File("walk.h5", "w") as file:
            file.update({name: v.astype("S") if v.dtype.kind == "U" else v for name, v in arrays.items()})
    else:
        {"npz": lambda path, named: np.savez(path, **named), "mat": scipy.io.savemat}[suffix](f"walk.{suffix}", arrays)
    return f"walk.{suffix}"


@pytest.mark.parametrize("name", STAMPS)
def test_other_stamps_give_the_same_track(cli, name):
    stamps, unit = STAMPS[name]
    assert_clean(TRACKER(Y, stamps, time_unit=unit))
    flags = ["--time-unit", unit] * bool(unit)
    assert cli("track", "paper", write("npz", y=Y, time=stamps), "-o", "a.npz", *flags, *QUICK)[0] == 0
    assert_clean(torchrs.load_estimate("a.npz"))


def test_a_missing_unit_is_named():
    with pytest.warns(UserWarning, match="--time-unit"):
        TRACKER(Y, STAMPS["milliseconds"][0])


@pytest.mark.parametrize("stamps", [0 * TIME, (TIME * 3).round()], ids=["zeros", "whole seconds"])
def test_times_that_cannot_be_mended_ask_for_the_interval(stamps):
    with pytest.raises(torchrs.InputError, match=r"same time.*--interval"):
        TRACKER(Y, stamps)
    assert_clean(TRACKER(Y, stamps, interval=0.05))


def test_a_packet_that_was_sent_twice():
    rows = np.sort(np.r_[np.arange(12), 4, 9])
    assert (TRACKER(Y[rows], TIME[rows]).position - CLEAN.position[rows]).abs().max() < 1e-3


@pytest.mark.parametrize("suffix", ["npz", "h5", "mat"])
def test_labels_come_back_as_they_were_given(cli, suffix):
    names = np.array(["02:00:00:aa:bb:01", "=2+5 is no formula"]).repeat(12)[:24].astype("U18")
    names = np.char.ljust(names, 18, "_")  # MATLAB's character matrices are rectangular
    path = write(suffix, y=np.r_[Y, Y], time=np.r_[TIME, TIME], ue=names)
    assert cli("track", "paper", path, "-o", "a.csv", *QUICK)[0] == 0
    track = torchrs.load_estimate("a.csv")
    assert track.ue.tolist() == names.tolist()
    assert_clean(track[12:])
    with Path("a.csv").open() as file:
        assert {row["ue"][0] for row in csv.DictReader(file)} == {"0", "'"}  # only the formula needs the mark of text


def test_evo_scores_a_track_as_we_do(cli):
    np.savetxt("truth.tum", np.c_[TIME, TRUTH, np.outer(1 + 0 * TIME, [0, 0, 0, 1])])
    code, out, _ = cli(
        "track", "paper", write("npz", y=Y, time=TIME), "-o", "a.tum", "--positions", "truth.tum", *QUICK
    )
    assert code == 0
    assert "1.000" in out
    command = [Path(sys.executable).with_name("evo_ape"), "tum", "truth.tum", "a.tum"]
    report = subprocess.check_output(command, text=True, env=os.environ | {"HOME": str(Path.cwd())})
    rmse = float(report.split("rmse")[1].split()[0])
    assert rmse == pytest.approx((CLEAN.position - WALK.position).square().sum(-1).mean().sqrt().item(), abs=1e-6)
