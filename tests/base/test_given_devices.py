"""Parts that are on a GPU already, a GPU as the default device, and precision among threads."""

import threading
from contextlib import contextmanager
from dataclasses import replace

import matplotlib.figure
import numpy as np
import pytest
import torch
from pretend_gpu import GPU, pretend_gpu, remote

import torchrs
from torchrs._base import ranks
from torchrs._model.tables import full_precision
from torchrs.train import InitializerModule

PAPER = torchrs.Scene.load("paper")
DATA = torchrs.simulate(PAPER, 3, 30, seed=0, scatterers=0)


class Own(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.LazyLinear(3)

    def forward(self, y):
        return 2 + self.layer(y.abs().flatten(1)) / 100


@contextmanager
def gpu_by_default():
    with pretend_gpu():
        torch.set_default_device("cuda")
        try:
            yield
        finally:
            torch.set_default_device(None)


def test_the_pretence_refuses_what_deterministic_cuda_does():
    with gpu_by_default():
        values = torch.ones(2, 3)
        assert remote(values)
        assert values.nanmedian() == 1
        assert values.long().cumsum(1)[0, 2] == 3
        for refused in (values.nanmedian, values.median, values.cumsum, values.kthvalue):
            with pytest.raises(RuntimeError, match="deterministic"):
                refused(1)
        with pytest.raises(RuntimeError, match="generator"):
            torch.randn(3, generator=torch.Generator())


def test_ranks_on_a_gpu_are_torchs():
    values = torch.randn(50, 6, generator=torch.Generator().manual_seed(0))
    values[values > torch.linspace(-3, 3, 50)[:, None]] = torch.nan
    with pretend_gpu():
        median = ranks.nanmedian(values.to(GPU))
        second = ranks.kth_smallest(values.to(GPU), 2)
    torch.testing.assert_close(median, values.nanmedian(1).values, atol=0, rtol=0, equal_nan=True)
    torch.testing.assert_close(second, values.kthvalue(2).values, atol=0, rtol=0, equal_nan=True)


def test_measurements_are_located_on_a_gpu():
    measurements = torchrs.Estimator(PAPER, scatterers=0).measure(DATA.y)
    with pretend_gpu():
        position = torchrs.locate(PAPER, measurements.to(GPU)).position
    assert remote(position)
    assert (position - DATA.position).norm(dim=-1).max() < 2e-3


def test_modules_follow_a_part_that_is_on_a_gpu():
    with pretend_gpu():
        network = Own().to(GPU)
        assert remote(InitializerModule(PAPER, network=network)(DATA.y).position)
        assert remote(torchrs.LearnedInitializer(PAPER, network=network)(DATA.y).position)
        position = torchrs.Estimator(PAPER, torchrs.GridInitializer(PAPER).to(GPU), 0)(DATA.y).position
    assert remote(position)
    assert (position - DATA.position).norm(dim=-1).max() < 2e-3


def test_compare_runs_on_its_device_and_gives_modules_back():
    on_gpu = []

    class Watched(torchrs.GridInitializer):
        def search(self, y, pilots):
            on_gpu.append(remote(y))
            return super().search(y, pilots)

    initializer = Watched(PAPER)
    with pretend_gpu():
        result = torchrs.compare(PAPER, {"own": torchrs.Estimator(PAPER, initializer, 0)}, data=DATA, device="cuda")
    assert all(on_gpu)
    assert not any(map(remote, initializer.buffers()))
    assert result.rows[0]["fix_rate"] == 1
    with pytest.raises(torchrs.InputError, match="cuda:99"):
        torchrs.compare(PAPER, {"grid": "grid"}, device="cuda:99")


def test_a_gpu_as_the_default_device():
    def compared(**given):
        return torchrs.compare(PAPER, {"grid": torchrs.Estimator(PAPER, "grid", 0)}, 20, 3, **given).rows[0]

    expected = compared(), torchrs.coverage(PAPER, sdnr_db=5).fix_chance
    estimate = replace(torchrs.Estimator(PAPER, scatterers=0)(DATA.y), ue=np.array(["a", "b", "c"]))
    with gpu_by_default():
        row = compared()
        assert compared(data=DATA)["fix_rate"] == 1
        assert estimate[1:].ue.tolist() == ["b", "c"]
        chance = torchrs.coverage(PAPER, sdnr_db=5, device="cuda").fix_chance
        assert torchrs.plot.plan(PAPER, estimate, DATA, ax=matplotlib.figure.Figure().subplots()).has_data()
        assert torchrs.plot.cost(PAPER, DATA.y[0], points=5, ax=matplotlib.figure.Figure().subplots()).has_data()
    assert row["median_m"] == pytest.approx(expected[0]["median_m"], abs=1e-5)
    assert row["bound_median_m"] == expected[0]["bound_median_m"]
    torch.testing.assert_close(chance, expected[1])


def test_a_training_step_reseeds_no_other_gpu(monkeypatch):
    reseeded = []
    monkeypatch.setattr(torch.cuda, "manual_seed_all", reseeded.append)
    with InitializerModule(PAPER, network=Own())._task.step_context(torch.device("cpu"), 0, 0):
        assert not reseeded


def test_products_stay_exact_until_the_last_thread_leaves():
    has_entered = threading.Event()
    may_leave = threading.Event()

    def first():
        with full_precision(torch.device("cpu")):
            has_entered.set()
            may_leave.wait(10)

    torch.set_float32_matmul_precision("medium")
    try:
        thread = threading.Thread(target=first)
        thread.start()
        has_entered.wait(10)
        with full_precision(torch.device("cpu")):
            may_leave.set()
            thread.join()
            assert torch.get_float32_matmul_precision() == "highest"
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
