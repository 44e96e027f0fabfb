"""A radio map from training to use, in a site with one line of sight."""

import csv
import json

import lightning
import mirrored_site as site
import numpy as np
import pytest
import safetensors
import torch
from figures import assert_close, panels_of
from helpers import DATA, angle_between, bare_room, ceiling_scene, errors, fix_rate, sure_and_wrong
from pretend_gpu import pretend_gpu, remote

import torchrs
from torchrs import Source
from torchrs._cli.train import _verdict_on_echoes
from torchrs.train import TrainingConfig, train

SCENE = site.SCENE
CONFIG = TrainingConfig(steps=500, steps_per_epoch=250, width=48)
BRIEF = TrainingConfig(steps=8, steps_per_epoch=2, batch_size=8, width=16)
LABELS = site.snapshots(site.places(440, 0), 0)
FRESH = site.snapshots(site.places(120, 1), 1)
SPARSE = site.snapshots(site.places(70, 2, ([0.5, 0.5], [5.5, 4.5])), 2)


def only_labels(data):
    return torchrs.Snapshots(y=data.y, position=data.position)


def share_in_radius(estimate, data):
    return float((errors(estimate, data) <= estimate.error_radius).double().mean())


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    path = tmp_path_factory.mktemp("radio_map") / "site.safetensors"
    return path, train(SCENE, path, CONFIG, data=only_labels(LABELS), radio_map=True)


@pytest.fixture(scope="module")
def mapped(trained):
    return torchrs.Estimator(SCENE, "learned", checkpoint=trained[0])


def test_it_fixes_what_the_lines_of_sight_cannot(mapped):
    assert fix_rate(SCENE, torchrs.Estimator(SCENE)(FRESH.y), FRESH) < 0.1
    estimate = mapped(FRESH.y)
    assert fix_rate(SCENE, estimate, FRESH) > 0.95
    assert errors(estimate, FRESH).median() < 1e-3
    assert (estimate.source == Source.RADIO_MAP_ECHOES).double().mean() > 0.95
    assert (estimate.status == torchrs.Status.OK).all()
    assert abs(estimate.confidence.mean() - fix_rate(SCENE, estimate, FRESH)) < 0.05
    assert share_in_radius(estimate, FRESH) >= 0.97


def test_a_map_of_a_wide_band_learns_its_echoes_and_serves_slots(tmp_path):
    wide = SCENE.replace(subcarriers={"count": 700, "spacing_hz": 120e3, "first_index": -350})
    labels = site.snapshots(site.places(440, 0), 0, snr_db=0, scene=wide)
    figures = train(wide, tmp_path / "wide.safetensors", CONFIG, data=only_labels(labels), radio_map=True)
    assert figures["echo_patches"] > 0
    fresh = site.snapshots(site.places(48, 1), 1, snr_db=6, scene=wide)
    pilots = torch.stack([torchrs.srs_pilots(wide, 2, 0, shift) for shift in (0, 2, 4, 6)])
    y = (fresh.y.view(12, 4, *wide.shape) * pilots[:, None, None]).sum(1)
    estimator = torchrs.Estimator(wide, "learned", checkpoint=tmp_path / "wide.safetensors")
    for estimate in (estimator(fresh.y), estimator(y, pilots=pilots[None])):
        assert fix_rate(wide, estimate, fresh) > 0.9
        assert (estimate.clock_offset - fresh.clock_offset).abs().median() < 1e-9
    assert (estimator.initializer(fresh.y).position[:, 0] - fresh.position).norm(dim=-1).median() < 0.3


def test_its_offsets_lie_within_their_deviations(mapped):
    estimate = mapped(FRESH.y)
    of_clock = (estimate.clock_offset - FRESH.clock_offset).abs() / estimate.clock_offset_std
    of_phase = angle_between(estimate.phase_offset, FRESH.phase_offset) / estimate.phase_offset_std
    assert 0.2 < of_clock.median() < 1.5  # 0.67 for a Gaussian
    assert 0.2 < of_phase.median() < 1.5


def test_the_run_reports_its_held_out_labels(trained):
    path, figures = trained
    assert figures["held_out_fix_rate"] > 0.9
    assert figures["held_out_median_m"] < 1e-3 < figures["network_median_m"] < 0.3
    assert figures["echo_patches"] > 0
    assert 1.9 * 1.7 / 30 < figures["covered_share"] < 2.5 * 2.3 / 30  # the labels' box, and a margin of 0.3 m
    folder = path.with_name("site.safetensors.run")
    for panel, stage in zip(panels_of(folder / "held_out.png"), ("network", "held_out"), strict=True):
        labels, tested = panel.collections
        assert_close(labels.get_offsets(), LABELS.position[:, :2])
        assert len(tested.get_array()) == figures["held_out_labels"]
        assert np.median(tested.get_array().data) == pytest.approx(max(1e3 * figures[f"{stage}_median_m"], 0.1))
    assert not (folder / "resume.ckpt").exists()
    with (folder / "log" / "version_0" / "metrics.csv").open() as file:
        assert [row["step"] for row in csv.DictReader(file)] == ["250", "500"]


def test_a_restart_of_the_stripes_costs_little(mapped):
    phases = 2 * np.pi * torch.rand(len(FRESH), 3, 1, 1, generator=torch.Generator().manual_seed(0))
    estimate = mapped(FRESH.y * torch.exp(1j * phases))
    assert fix_rate(SCENE, estimate, FRESH) > 0.7
    assert estimate.confidence.mean() < fix_rate(SCENE, estimate, FRESH) + 0.05


@pytest.mark.parametrize("case", ["weak", "unlabelled", "moved mirror", "wrong order"])
def test_nothing_is_claimed_that_does_not_hold(mapped, case):
    position = site.places(100, 3, ([4.3, 0.9], [5.0, 4.2])) if case == "unlabelled" else site.places(100, 3)
    moved = [site.PATHS[0], (0.0, [(0, 5.0, -0.9), (0, 0.6, 0.8), (1, 4.8, 0.7j)]), site.PATHS[2]]
    data = site.snapshots(position, 3, -3 if case == "weak" else 15, moved if case == "moved mirror" else site.PATHS)
    estimate = mapped(data.y.roll(-1, 1) if case == "wrong order" else data.y)
    assert sure_and_wrong(SCENE, estimate, data) <= 0.01
    assert share_in_radius(estimate, data) >= 0.95


def test_pilots_scale_and_missing_parts_are_taken_out(mapped):
    expected = mapped(FRESH.y[:24]).position
    random = torch.Generator().manual_seed(0)
    pilots = torch.exp(2j * np.pi * torch.rand(24, 12, generator=random))
    torch.testing.assert_close(
        mapped(1e-6 * FRESH.y[:24] * pilots[:, None, None], pilots=pilots).position, expected, atol=1e-4, rtol=0
    )
    y = FRESH.y[:24].clone()
    y[:, 0, 1] = 0
    y[..., 6] = torch.nan
    y[0] = 0
    estimate = mapped(y)
    assert estimate.status[0] == torchrs.Status.INVALID_INPUT
    assert fix_rate(SCENE, estimate[1:], FRESH[1:24]) > 0.85


def test_without_phases_the_network_answers(trained):
    estimate = torchrs.Estimator(SCENE, "learned", checkpoint=trained[0], coherent=False)(FRESH.y)
    start = torchrs.LearnedInitializer(SCENE, trained[0])(FRESH.y)
    by_network = estimate.source == Source.RADIO_MAP_NETWORK
    assert by_network.double().mean() > 0.9
    torch.testing.assert_close(estimate.position[by_network], start.position[by_network, 0], atol=1e-3, rtol=0)
    assert errors(estimate, FRESH).median() < 0.25
    assert share_in_radius(estimate, FRESH) >= 0.97


@pytest.mark.parametrize("causal", [False, True])
def test_a_track_takes_the_map(trained, causal):
    time = 0.05 * np.arange(24)
    walk = site.snapshots(np.c_[2.3 + time, 2.2 + 0.3 * time**2, 1 + 0 * time], 4)
    track = torchrs.Tracker(SCENE, causal=causal, init="learned", checkpoint=trained[0])(walk.y, time)
    assert fix_rate(SCENE, track, walk) > 0.9
    assert (track.velocity[8:, 0] - 1).abs().median() < 0.1
    assert share_in_radius(track, walk) > 0.95


def test_it_runs_on_a_gpu(trained, mapped):
    expected = mapped(FRESH.y[:6])
    with pretend_gpu():
        estimate = torchrs.Estimator(SCENE, "learned", checkpoint=trained[0]).to("cuda")(FRESH.y[:6])
        assert remote(estimate.position)
        torch.testing.assert_close(estimate.position.cpu(), expected.position, atol=1e-4, rtol=0)


def test_what_a_map_cannot_do_is_refused(trained, mapped):
    path = trained[0]
    refused = {
        "radio map": [lambda: mapped.export(2), lambda: train(SCENE, "other", BRIEF, start_from=path)],
        "no gradient": [lambda: torchrs.Estimator(SCENE, "learned", checkpoint=path, differentiable=True)],
        "another scene": [lambda: torchrs.Estimator(SCENE.replace(ue_height_m=1.2), "learned", checkpoint=path)],
        "one scene only": [lambda: torchrs.check(SCENE, FRESH.y, init="learned", checkpoint=path)],
    }
    for cause, calls in refused.items():
        for call in calls:
            with pytest.raises(torchrs.InputError, match=cause):
                call()


def test_the_commands(cli, trained, tmp_path):
    SCENE.save("site.yaml")
    torchrs.save_snapshots("fresh.npz", FRESH[:32])
    code, out, _ = cli(
        "estimate",
        "site.yaml",
        "fresh.npz",
        "-o",
        "a.csv",
        "--init",
        "learned",
        "--checkpoint",
        trained[0],
        "--no-check",
    )
    assert code == 0
    assert "by its echoes" in out
    assert fix_rate(SCENE, torchrs.load_estimate("a.csv"), FRESH[:32]) > 0.9
    assert (
        cli("compare", "site.yaml", "fresh.npz", "--checkpoint", trained[0], "--init", "learned", "grid", "--out", "c")[
            0
        ]
        == 0
    )
    with (tmp_path / "c" / "compare.csv").open() as file:
        rates = {row["init"]: float(row["fix_rate"]) for row in csv.DictReader(file)}
    assert rates["learned"] > 0.9
    assert rates["grid"] < 0.1


def test_the_command_says_why_there_are_no_echoes(cli):
    SCENE.save("site.yaml")
    np.savez("labels.npz", y=SPARSE.y, position=SPARSE.position)
    code, out, err = cli("train", "site.yaml", "--data", "labels.npz", "--radio-map", "-o", "map", "--steps", 4)
    assert code == 0
    assert "floor covered" in out
    assert "no echoes: they need 40 labels within" in err
    assert json.loads(torchrs.LearnedInitializer(SCENE, "map").metadata["training"])["echo_patches"] == 0


@pytest.mark.parametrize(("rate", "verdict"), [(0.9, "exact enough"), (0.3, "to within 5.35 mm")])
def test_the_verdict_on_the_labels_follows_their_fix_rate(rate, verdict):
    assert verdict in _verdict_on_echoes(SCENE, 20, rate)


def test_labels_that_are_not_exact_give_no_echoes_and_no_claim(tmp_path, capsys):
    error = 0.03 * torch.randn(len(LABELS), 3, generator=torch.Generator().manual_seed(0)) * torch.tensor([1, 1, 0])
    rough = torchrs.Snapshots(y=LABELS.y, position=LABELS.position + error)
    assert train(SCENE, tmp_path / "map", CONFIG, data=rough, radio_map=True)["echo_patches"] == 0
    assert "must be exact" in capsys.readouterr().err
    estimate = torchrs.Estimator(SCENE, "learned", checkpoint=tmp_path / "map")(FRESH.y)
    assert errors(estimate, FRESH).median() < 0.25
    assert estimate.confidence.mean() < 0.1
    assert share_in_radius(estimate, FRESH) >= 0.97


def test_a_map_of_one_walk_never_loses_to_no_map(tmp_path):
    scene = bare_room("five_stripes")
    angle = np.linspace(0, 6.2, 120)
    loop = np.c_[3 + np.cos(angle), 2.5 + 0.8 * np.sin(angle), scene.ue_height_m + 0 * angle]
    walk = torchrs.simulate(scene, None, 20, 0, position=loop, scatterers=0)
    train(scene, tmp_path / "map", CONFIG.replace(steps=100), data=only_labels(walk), radio_map=True)
    data = torchrs.simulate(scene, 150, 5, seed=1, scatterers=0)
    with_map = torchrs.Estimator(scene, "learned", checkpoint=tmp_path / "map")(data.y)
    assert fix_rate(scene, with_map, data) >= fix_rate(scene, torchrs.Estimator(scene)(data.y), data) - 0.03
    assert abs(with_map.confidence.mean() - fix_rate(scene, with_map, data)) < 0.1


@pytest.mark.parametrize("stop", [3, 7], ids=["before the held-out labels join", "after"])
def test_a_resumed_run_equals_an_unbroken_one(tmp_path, stop):
    class Stop(lightning.Callback):
        def on_train_batch_end(self, trainer, *_):
            if trainer.global_step == 2 * stop + 1:
                raise KeyboardInterrupt

    options = {"config": BRIEF.replace(steps=16), "data": SPARSE, "radio_map": True}
    whole = train(SCENE, tmp_path / "whole", **options)
    with pytest.raises(KeyboardInterrupt):
        train(SCENE, tmp_path / "broken", callbacks=Stop(), **options)
    with pytest.raises(torchrs.InputError, match="--restart"):
        train(SCENE, tmp_path / "broken", **options | {"data": SPARSE[1:]})
    assert train(SCENE, tmp_path / "broken", **options) == whole
    first = torchrs.LearnedInitializer(SCENE, tmp_path / "whole")(FRESH.y[:4])
    second = torchrs.LearnedInitializer(SCENE, tmp_path / "broken")(FRESH.y[:4])
    assert torch.equal(first.position, second.position)


@pytest.mark.parametrize(
    ("scene", "options", "cause"),
    [
        (SCENE, {}, "snapshots with their positions"),
        (None, {"data": SPARSE}, "needs its scene"),
        (SCENE, {"data": torchrs.Snapshots(y=SPARSE.y)}, "needs their positions"),
        (SCENE, {"data": SPARSE[list(range(20)) * 10]}, "these are at 20"),
        (SCENE, {"data": SPARSE, "start_from": "general"}, "trained anew"),
        (ceiling_scene(), {"data": torchrs.simulate(ceiling_scene(), 60, seed=0)}, "angles or delays"),
    ],
)
def test_what_cannot_be_learned_is_refused(tmp_path, scene, options, cause):
    with pytest.raises(torchrs.InputError, match=cause):
        train(scene, tmp_path / "map", BRIEF, radio_map=True, **options)
    assert not list(tmp_path.iterdir())


def test_a_stripe_that_no_label_had_is_left_out(tmp_path):
    labels = torchrs.Snapshots(y=SPARSE.y * torch.tensor([1, 1, 0])[:, None, None], position=SPARSE.position + 0.3)
    with pytest.warns(UserWarning, match="at a height of 1.3 m"):
        train(SCENE, tmp_path / "map", BRIEF, data=labels, radio_map=True)
    initializer = torchrs.LearnedInitializer(SCENE, tmp_path / "map")
    y = FRESH.y[:4]
    without = initializer(y * torch.tensor([1, 1, 0])[:, None, None])
    torch.testing.assert_close(initializer(y).position, without.position, atol=1e-4, rtol=0)


def test_the_default_dtype_changes_nothing(trained, mapped):
    expected = mapped(FRESH.y[:8]).position
    torch.set_default_dtype(torch.float64)
    try:
        found = torchrs.Estimator(SCENE, "learned", checkpoint=trained[0])(FRESH.y[:8]).position
    finally:
        torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=0)


def test_a_stored_map_opens():
    estimate = torchrs.Estimator(SCENE, "learned", checkpoint=DATA / "stored" / "0.6.0" / "radio_map.safetensors")(
        FRESH.y
    )
    assert fix_rate(SCENE, estimate, FRESH) > 0.9


def test_a_map_is_written_under_the_names_of_the_first_release(trained):
    def stored_names(path):
        with safetensors.safe_open(path, "pt") as file:
            architecture = json.loads(file.metadata()["architecture"])
            return sorted(file.keys()), list(architecture["errors"])

    assert stored_names(trained[0]) == stored_names(DATA / "stored" / "0.6.0" / "radio_map.safetensors")
