"""A researcher's own network, Lightning's habits, gradients, plots and the tutorials."""

import json
import warnings
from dataclasses import replace
from pathlib import Path

import lightning
import matplotlib.pyplot as plt
import pytest
import torch
from helpers import ROOT, drawn, fix_rate, sample
from lightning.pytorch.loggers import CSVLogger
from matplotlib.figure import Figure

import torchrs
from torchrs.train import InitializerModule, SimulatedData, TrainingConfig, train

BRIEF = TrainingConfig(steps=4, steps_per_epoch=2, batch_size=8, validation_size=8)


class Own(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(4, 3)
        self.peaks = []

    def forward(self, y):
        self.peaks.append(torch.view_as_real(y).abs().flatten(1).amax(1))
        return self.layer(y.abs().mean((2, 3)))


class Counter(lightning.Callback):
    steps = 0

    def on_train_batch_end(self, *_):
        self.steps += 1


def test_an_own_network_trains_falls_back_and_is_compared(paper, tmp_path):
    network = Own()
    counter = Counter()
    path = tmp_path / "own.safetensors"
    before = network.layer.weight.clone()
    train(paper, path, BRIEF, network=network, logger=CSVLogger(tmp_path, "mine"), callbacks=[counter])
    assert counter.steps == 4
    assert not torch.equal(network.layer.weight, before)
    assert list((tmp_path / "mine").rglob("metrics.csv"))
    assert drawn(tmp_path / "own.safetensors.run" / "curves.png")
    assert len(list((tmp_path / "own.safetensors.run").rglob("*.csv"))) == 1

    loaded = Own()
    own = torchrs.LearnedInitializer(paper, path, network=loaded)
    data = torchrs.simulate(paper, 32, 25, seed=0)
    assert torch.equal(loaded.layer.weight, network.layer.weight)
    estimate = torchrs.Estimator(paper, own)(1e3 * data.y)
    assert fix_rate(paper, estimate, data) > 0.9
    assert estimate.fallback.any()
    peaks = torch.cat(network.peaks + loaded.peaks)
    assert torch.allclose(peaks, torch.ones_like(peaks), atol=1e-5)

    rows = torchrs.compare(paper, {"own": own, "whole": torchrs.Estimator(paper)}, data=data).rows
    assert [row["init"] for row in rows] == ["own", "whole"]
    assert rows[0]["fix_rate"] == fix_rate(paper, estimate, data)
    with pytest.raises(torchrs.InputError, match="network="):
        torchrs.LearnedInitializer(paper, path)


def test_a_start_needs_no_clock_offset(paper):
    data = torchrs.simulate(paper, 16, 25, seed=0)
    estimate = torchrs.Estimator(paper)(data.y, start=torchrs.Start(position=data.position[:, None] + 0.05))
    assert fix_rate(paper, estimate, data) > 0.9


def test_snapshots_go_into_a_data_loader(paper):
    data = torchrs.simulate(paper, 6, seed=0)
    first, second = torch.utils.data.DataLoader(data, batch_size=4)
    assert torch.equal(first.y, data.y[:4])
    assert torch.equal(second.position, data.position[4:])


def test_a_plain_trainer_stops_at_max_steps_and_its_checkpoint_loads(paper, tmp_path):
    config = TrainingConfig(batch_size=8, validation_size=8, width=16)
    module = InitializerModule(paper, config)
    y = torchrs.simulate(paper, 3, seed=0).y
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        trainer = lightning.Trainer(max_steps=3, logger=False, enable_checkpointing=False, accelerator="cpu")
        trainer.fit(module, SimulatedData(paper, config))
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    assert trainer.global_step == 3
    assert module.progress == 1
    assert torch.equal(InitializerModule.load_from_checkpoint(tmp_path / "last.ckpt")(y).position, module(y).position)


def test_a_setting_that_a_network_does_not_use_gets_a_warning(paper):
    with pytest.warns(UserWarning, match="'width'"):
        InitializerModule(paper, BRIEF.replace(width=24), Own())


def test_the_general_network_adapts_to_a_site_and_is_compared_under_its_name(cli):
    folder = ROOT / "tests" / "data" / "raytraced_garage"
    scene = folder / "scene.yaml"
    data = folder / "snapshots.npz"
    Path("brief.yaml").write_text("{steps: 2, batch_size: 8, validation_size: 8}")
    for name, words in (("site", [scene, "--data", data]), ("more", [])):
        code, out, err = cli(
            "train", *words, "-o", f"{name}.safetensors", "--from", "general", "--config", "brief.yaml"
        )
        assert code == 0, err
    code, out, err = cli(
        "compare", scene, data, "--checkpoint", "site.safetensors", "more.safetensors", "--init", "general"
    )
    assert code == 0, err
    assert "site" in out, err
    assert "more" in out, err
    assert cli("estimate", scene, data, "-o", "e.npz", "--init", "general", "--checkpoint", "site.safetensors")[0] == 0
    assert fix_rate(torchrs.Scene.load(scene), torchrs.load_estimate("e.npz"), sample("raytraced_garage")[1]) > 0.9


@pytest.mark.parametrize("name", ["paper", "raytraced_garage"])
def test_an_estimates_gradient_agrees_with_central_differences(name):
    scene, data = sample(name)
    y = data.y[:12].to(torch.complex128)
    y[3] = torch.nan
    plain = torchrs.Estimator(scene, scatterers=0)
    tracked = y.clone().requires_grad_()
    estimate = torchrs.Estimator(scene, scatterers=0, differentiable=True)(tracked)
    (gradient,) = torch.autograd.grad(estimate.position[:, 0].nansum(), tracked)
    assert torch.allclose(estimate.position, plain(y).position, rtol=0, atol=0, equal_nan=True)
    assert gradient.isfinite().all()
    assert not gradient[3].any()

    turned = 3e-3j * y * torch.randn(12, scene.shape[0], 1, 1, generator=torch.Generator().manual_seed(0))
    numeric = (plain(y + turned).position - plain(y - turned).position)[:, 0] / 2
    assert ((gradient.conj() * turned).real.sum((1, 2, 3)) / numeric - 1).abs().nanmedian() < 0.1


@pytest.mark.parametrize(("name", "step"), [("delay", 1e-12), ("cosines", 1e-4), ("phase", 1e-3), ("stripes", 1e-5)])
def test_the_gradients_of_locate_agree_with_central_differences(paper, name, step):
    rows = torchrs.Estimator(paper).measure(torchrs.simulate(paper, 8, 25, seed=0, scatterers=0).y)
    hung = torch.tensor([stripe.position for stripe in paper.stripes], dtype=torch.float64)

    def located(values):
        if name == "stripes":
            return torchrs.locate(paper, rows, stripe_positions=values).position.sum()
        return torchrs.locate(paper, replace(rows, **{name: values})).position.sum()

    values = (hung if name == "stripes" else getattr(rows, name)).clone().requires_grad_()
    (gradient,) = torch.autograd.grad(located(values), values)
    change = step * gradient.sign()
    with torch.no_grad():
        numeric = (located(values + change) - located(values - change)) / 2
    assert float((gradient * change).sum()) == pytest.approx(float(numeric), rel=0.1, abs=0)


def test_the_bounds_are_differentiable_in_the_stripes_positions(paper):
    hung = torch.tensor([stripe.position for stripe in paper.stripes], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda places: 1e3 * torchrs.bounds(paper, [2.0, 3.0, 1.0], stripe_positions=places).position, hung, atol=1e-4
    )


def test_a_scene_does_not_drop_a_gradient_in_silence(paper):
    with pytest.warns(UserWarning, match="gradient"):
        paper.replace(ue_height_m=torch.tensor(1.1, requires_grad=True))


def test_plots_draw_on_the_axes_given(paper):
    data = torchrs.simulate(paper, 4, seed=0)
    estimate = torchrs.Estimator(paper)(data.y)
    (first, second, third) = Figure().subplots(3)
    assert torchrs.plot.plan(paper, estimate, data, ax=first) is first
    assert first.has_data()
    assert torchrs.plot.errors(paper, estimate, data, ax=second) is second
    assert second.has_data()
    assert torchrs.plot.cost(paper, data.y[0], points=5, ax=third) is third
    assert third.has_data()


def test_every_public_object_has_a_short_repr(paper):
    scene, data = sample("raytraced_garage")
    estimator = torchrs.Estimator(scene)
    objects = [scene, data, estimator, estimator.initializer, estimator(data.y), estimator.measure(data.y), BRIEF]
    objects += [estimator.initializer(data.y), torchrs.Tracker(scene), torchrs.bounds(scene, data.position)]
    objects += [
        torchrs.calibrate(scene, data.y, data.position),
        InitializerModule(paper),
        torchrs.RMLInitializer(paper),
    ]
    for item in objects:
        assert len(repr(item).splitlines()) <= 8, repr(item)
        assert len(repr(item)) < 700, repr(item)


@pytest.mark.parametrize("path", sorted((ROOT / "docs" / "tutorials").glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_tutorial_runs_small_and_is_stored_with_its_pictures(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TORCHRS_SMALL", "1")
    plt.switch_backend("agg")
    cells = [c for c in json.loads(path.read_text(encoding="utf-8"))["cells"] if c["cell_type"] == "code"]
    names = {}
    for cell in cells:
        exec("".join(cell["source"]), names)
    pictures = sum("image/png" in output.get("data", {}) for cell in cells for output in cell["outputs"])
    assert pictures >= 1
    assert plt.get_fignums()
    plt.close("all")
