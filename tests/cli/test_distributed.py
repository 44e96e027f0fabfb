"""`torchrs estimate` under torchrun, with two ranks on loopback."""

from datetime import timedelta

import h5py
import pytest
import torch
from helpers import assert_same_estimates, free_port, python

import torchrs
from torchrs._cli import distributed
from torchrs._cli.distributed import Team


def torchrun(folder, *words):
    launch = (
        "-m",
        "torch.distributed.run",
        "--nproc-per-node",
        2,
        "--master-addr",
        "127.0.0.1",
        "--master-port",
        free_port(),
    )
    return python(*launch, "-m", "torchrs", "estimate", "paper", *words, cwd=folder)


@pytest.mark.parametrize(("count", "name"), [(11, "in.h5"), (1, "in.npy")])
def test_two_ranks_equal_one(paper, tmp_path, count, name):
    data = torchrs.simulate(paper, count, 30, seed=0, scatterers=2)
    data.y[1:6] = torchrs.simulate(paper, 5, 30, seed=1, scatterers=0).y[: count - 1]
    data.y[8:9] = 0
    torchrs.save_snapshots(tmp_path / name, data)
    result = torchrun(tmp_path, name, "-o", "out.npz", "--precision", "double")  # so that rounding hides nothing
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("wrote") == 1, result.stderr
    found = torchrs.load_estimate(tmp_path / "out.npz")
    expected = torchrs.Estimator(paper, precision="double")(data.y)
    assert_same_estimates(found, expected)


def test_a_failed_rank_fails_the_run(paper, tmp_path):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        y = file.create_dataset("y", data=torchrs.simulate(paper, 4, seed=0).y, chunks=(1, 4, 8, 20), fletcher32=True)
        last = y.id.get_chunk_info(3).byte_offset
    with (tmp_path / "in.h5").open("r+b") as file:  # only the second rank reads this snapshot
        file.seek(last)
        file.write(b"damage")
    result = torchrun(tmp_path, "in.h5", "-o", "out.npz")
    assert result.returncode != 0
    assert "damaged" in result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["in.h5"]


def test_a_slow_rank_is_waited_for(monkeypatch):
    asked = {}
    monkeypatch.setattr(torch.distributed, "init_process_group", lambda backend, **options: asked.update(options))
    monkeypatch.setattr(torch.distributed, "destroy_process_group", lambda: None)
    with Team(0, 2, torch.device("cpu")).connected():
        assert asked["timeout"] >= timedelta(days=1)  # torch's own is 10 or 30 minutes


def test_each_rank_takes_the_gpu_of_its_local_rank(monkeypatch):
    for name, value in {"WORLD_SIZE": "8", "RANK": "6", "LOCAL_RANK": "2"}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(distributed, "check_device", torch.device)
    assert distributed.Team.from_environment("cuda").device == torch.device("cuda:2")
