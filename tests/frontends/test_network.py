"""The network for any room: its accuracy, its scope, its training, and what it costs an accelerator."""

import functools
import math
import shutil

import numpy as np
import pytest
import torch
from counting import count_operations, count_waits
from helpers import ARRAYS, ROOT, ceiling_scene, errors, fix_rate, sample, sure_and_wrong, with_arrays

import torchrs
from torchrs._pipeline import graphs as stage_graphs

(LAB, IN_LAB) = sample("raytraced_lab")
OFFICE = sample("raytraced_office")[0]
LEAN = torchrs.Estimator(LAB, "general", 0)


def test_the_shipped_weights_are_small_and_say_how_they_were_made():
    assert (ROOT / "checkpoints" / "general.safetensors").stat().st_size < 5e6
    assert torchrs.LearnedInitializer(LAB).metadata["command"].startswith("torchrs train -o")


@pytest.mark.parametrize("room", ["raytraced_lab", "raytraced_office", "raytraced_panels"])
def test_in_rooms_that_it_has_not_seen(room):
    scene, data = sample(room)
    estimate = torchrs.Estimator(scene, "learned")(data.y)
    assert fix_rate(scene, estimate, data) >= 0.9
    assert errors(estimate, data).median() < 1.5e-3
    assert sure_and_wrong(scene, estimate, data) == 0
    assert (estimate.confidence > 0.99).double().mean() > 0.6


def test_in_noise_it_stays_near_the_grid_and_honest(paper):
    data = torchrs.simulate(paper, 1000, 0, seed=21)
    general = torchrs.Estimator(paper, "general", 0)(data.y)
    grid = torchrs.Estimator(paper, "grid", 0)(data.y)
    assert fix_rate(paper, general, data) > fix_rate(paper, grid, data) - 0.08
    assert abs(general.confidence.mean() - fix_rate(paper, general, data)) < 0.07


@pytest.mark.parametrize(
    ("scene", "metres"),
    [
        *((with_arrays(OFFICE, kind), 2e-3) for kind in ARRAYS[1:4]),
        (OFFICE.replace(ue_height_m=None), 0.015),
        (OFFICE.replace(carrier_hz=9e9, subcarriers={"count": 48, "spacing_hz": 8e6}), 1e-3),
        (OFFICE.replace(sync="clock"), 0.03),
        (OFFICE.replace(sync="none"), 0.05),
    ],
    ids=[*ARRAYS[1:4], "no height", "400 MHz", "clock", "none"],
)
def test_any_kind_of_scene_with_missing_data(scene, metres):
    data = torchrs.simulate(scene, 16, 30, seed=0)
    data.y[:, 4] = 0
    data.y[:, 0, 1] = math.nan
    data.y[..., 7] = 0
    assert errors(torchrs.Estimator(scene, "general", 0)(data.y), data).median() < metres


@pytest.mark.parametrize("scene", [OFFICE.replace(carrier_hz=28e9), ceiling_scene()], ids=["28 GHz", "one tone"])
def test_outside_its_scope_it_says_so_and_uses_the_grid(scene):
    y = torchrs.simulate(scene, 2, 30, seed=0).y
    with pytest.warns(UserWarning, match="grid is used instead"):
        estimator = torchrs.Estimator(scene, "learned", 0)
    assert torch.equal(estimator(y).position, torchrs.Estimator(scene, scatterers=0)(y).position)


def test_a_scatterer_is_mapped_and_a_rooms_own_echoes_mostly_are_not():
    data = torchrs.simulate(OFFICE, 32, 35, seed=4, scatterers=1)
    found = torchrs.Estimator(OFFICE)(data.y).scatterers[:, :1]
    assert ((found - data.scatterers)[..., :2].norm(dim=-1) < 0.3).double().mean() > 0.85
    assert torchrs.Estimator(LAB)(IN_LAB.y).scatterer_count.double().mean() < 0.05


def test_it_reads_for_the_tracker_and_the_check():
    walk = torchrs.simulate_walks(OFFICE, 1, 10, 20, seed=0)
    tracker = torchrs.Tracker(OFFICE, init="general", scatterers=0)
    live = torch.cat([tracker.step(y, time).position for y, time in zip(walk.y, walk.time, strict=True)])
    assert (live - walk.position).norm(dim=-1).max() < 5e-3
    assert errors(tracker(walk.y, walk.time), walk).max() < 5e-3
    assert torchrs.check(LAB, IN_LAB.y, init="general") == []


def test_training_needs_no_scene(cli, tmp_path):
    (tmp_path / "a.yaml").write_text("{steps: 60, steps_per_epoch: 30, batch_size: 8, width: 16, validation_size: 8}")
    assert cli("train", "-o", "net", "--config", "a.yaml")[0] == 0
    data = torchrs.simulate(OFFICE, 16, 30, seed=0)
    assert errors(torchrs.Estimator(OFFICE, "learned", 0, checkpoint="net")(data.y), data).median() < 1e-3
    log = np.genfromtxt(next((tmp_path / "net.run").rglob("*.csv")), delimiter=",", names=True)
    assert log["val_loss"][-1] < -1.8  # an untrained network has -1.2


def test_a_chunk_of_any_size_issues_the_same_few_operations():
    LEAN(IN_LAB.y)
    counts = {count_operations(lambda y=y: LEAN(y)) for y in (IN_LAB.y[:8], IN_LAB.y.repeat(10, 1, 1, 1))}
    assert len(counts) == 1
    assert count_waits(lambda: LEAN(IN_LAB.y)) <= 2


@pytest.mark.parametrize(
    ("scene", "options", "most"), [(LAB, {"init": "general", "scatterers": 0}, 3000), ("paper", {}, 8000)]
)
def test_a_small_batch_keeps_to_its_budget_of_operations(scene, options, most):
    estimator = torchrs.Estimator(scene, **options)
    y = torchrs.simulate(scene, 8, 20, seed=0).y
    estimator(y)
    assert count_operations(lambda: estimator(y)) < most


def test_a_chunk_is_one_graph(monkeypatch):
    graphs = []

    @functools.cache
    def traced(function, compiled, dynamic=True):
        return torch.compile(
            function, backend=lambda graph, _: graphs.append(graph) or graph, fullgraph=True, dynamic=False
        )

    monkeypatch.setattr(stage_graphs, "fused", traced)
    compiled = torchrs.Estimator(LAB, "general", 0, compile="reduce-overhead", memory_bytes=2**24)
    for count in (5, 8):
        y = IN_LAB.y[:count]
        torch.testing.assert_close(compiled(y).position, LEAN(y).position, atol=1e-5, rtol=0)
    assert len(graphs) == 1


@pytest.mark.skipif(not any(map(shutil.which, ("g++", "clang++", "cl"))), reason="Inductor needs a C++ compiler")
@pytest.mark.filterwarnings("error:Compiling")
def test_inductor_gives_the_joint_fit_the_same_estimates(paper):
    y = torchrs.simulate(paper, 6, 30, seed=0).y
    found = torchrs.Estimator(paper, scatterers=0, compile=True)(y).position
    plain = torchrs.Estimator(paper, scatterers=0, compile=False)(y).position
    torch.testing.assert_close(found, plain, atol=1e-5, rtol=0)


@pytest.mark.filterwarnings("ignore")
def test_a_single_stripe_is_read_too():
    scene = OFFICE.replace(stripes=OFFICE.to_dict()["stripes"][:1])
    estimate = torchrs.Estimator(scene, "general", 0)(torchrs.simulate(scene, 4, 30, seed=0).y)
    assert estimate.position.isfinite().all()
    assert (estimate.confidence < 0.99).all()
