"""Coverage, and placing the stripes."""

import itertools

import numpy as np
import pytest
import torch
from figures import assert_close, panels_of
from helpers import bare_room, ceiling_scene, sample

import torchrs
from torchrs._planning import coverage, placing, prediction
from torchrs._planning.blockage import blockage_patterns
from torchrs._planning.success import fix_probability
from torchrs._scene.layout import centres, mounts

PAPER = torchrs.Scene.load("paper")
LAB = bare_room("lab")


def test_the_chance_is_that_of_an_integer_search():
    random = np.random.default_rng(0)
    slope = random.normal(size=(3, 2)) * 30  # cycles a metre
    cycles = 0.05**2 * slope @ slope.T + 0.05**2 * np.eye(3)
    covariance = np.block([[0.05**2 * np.eye(2), 0.05**2 * slope.T], [0.05**2 * slope, cycles]])
    floats = random.multivariate_normal(np.zeros(3), cycles, 3000)
    whole = np.mgrid[-4:5, -4:5, -4:5].reshape(3, -1).T
    miss = floats[:, None] - whole
    right = (whole[(miss @ np.linalg.inv(cycles) * miss).sum(-1).argmin(1)] == 0).all(-1).mean()
    assert 0.2 < right < 0.95
    assert fix_probability(torch.tensor(covariance)[None], 2, 0.03) == pytest.approx(right, abs=0.04)


@pytest.mark.parametrize(
    ("scene", "options"),
    [
        (PAPER, {"sdnr_db": 5}),
        (LAB, {"power_dbm": -36, "blocked": 0.1}),
        (PAPER.replace(sync="clock"), {"sdnr_db": 20}),
        (PAPER.replace(tolerance={"stripe_phase_rad": 0.3}), {"sdnr_db": 10}),
    ],
)
def test_the_prediction_follows_simulation(scene, options):
    found = torchrs.coverage(scene, torchrs.simulate(scene, 8, seed=0).position, trials=24, **options)
    assert 0.3 < found.fix_rate.mean() < 0.98
    assert abs((found.fix_chance - found.fix_rate).mean()) < 0.13
    assert torch.equal(found.position_std, torchrs.bounds(scene, found.position, found.sdnr_db, hybrid=True).position)


def test_the_link_budget_is_friis_over_ktb():
    place = np.array([3.0, 2.0, 1.1])
    loss = 8 * ((LAB.wavelength / (4 * np.pi * np.linalg.norm(centres(LAB) - place, axis=-1))) ** 2).mean()
    expected = -20 + 10 * np.log10(loss) - (-173.98 + 10 * np.log10(40e6) + 5)
    assert torchrs.coverage(LAB, place, power_dbm=-20, noise_figure_db=5).sdnr_db == pytest.approx(expected, abs=0.02)


def test_the_map_keeps_to_the_room_and_an_unknown_height_costs_fixes():
    scene = sample("raytraced_lab")[0]
    known = torchrs.coverage(scene, sdnr_db=0)
    assert 500 < len(known) < 1000
    assert known.fix_rate is None
    unknown = torchrs.coverage(scene.replace(ue_height_m=None), known.position[::20], sdnr_db=0)
    assert unknown.fix_chance.mean() < known.fix_chance[::20].mean() - 0.1


@pytest.mark.parametrize("scene", [PAPER, bare_room("five_stripes"), PAPER.replace(walls=[])])
def test_placed_stripes_do_better_and_keep_to_the_walls(scene, monkeypatch):
    monkeypatch.setattr(placing, "MOVES", 40)
    ticks = []
    better = torchrs.place_stripes(scene, 0, seed=1)
    assert better == torchrs.place_stripes(scene, 0, seed=1, progress=ticks.append)
    assert sum(ticks) == 40
    assert torchrs.coverage(better, sdnr_db=0).fix_chance.mean() > torchrs.coverage(scene, sdnr_db=0).fix_chance.mean()
    places = centres(better)
    (low, high) = np.array([scene.region.low, scene.region.high])[:, :2]
    assert (places[:, 2] == centres(scene)[:, 2]).all()
    assert np.sort(np.linalg.norm(places[:, None] - places, axis=-1))[:, 1].min() > 0.5
    if scene.walls or scene.room:
        facing = np.array([mount.axes[2, :2] for mount in mounts(better)])
        behind = places[:, :2] - 0.1 * facing
        ahead = places[:, :2] + facing
        assert (behind != behind.clip(low, high)).any(-1).all()
        assert (ahead == ahead.clip(low, high)).all()


def test_the_command(cli, monkeypatch, tmp_path):
    monkeypatch.setattr(placing, "MOVES", 8)
    code, out, err = cli("coverage", "paper", "-o", "plan", "--sdnr-db", 5, "--place", "--trials", 1)
    table = np.genfromtxt(tmp_path / "plan" / "coverage.csv", delimiter=",", names=True)
    assert code == 0
    assert "worst place, after" in out
    columns = ["fix_chance_before", "fix_chance", "fix_rate_before", "fix_rate"]
    row_by_row = np.lexsort((table["position_x"], table["position_y"]))
    for panel, column in zip(panels_of(tmp_path / "plan" / "coverage.png"), columns, strict=True):
        assert_close(panel.collections[0].get_array().ravel(), table[column][row_by_row], atol=1e-6)
    assert f"{(table['fix_chance'] > 0.99).mean():.1%}" in out
    assert "fix_rate_before" in table.dtype.names
    assert torchrs.Scene.load(tmp_path / "plan" / "scene.yaml").shape == PAPER.shape
    assert err.count("Simulating: 100%") == 2  # once for each layout


@pytest.mark.parametrize(
    ("scene", "options", "named"),
    [
        (PAPER, {}, "Give one of"),
        (PAPER, {"sdnr_db": 5, "power_dbm": 0}, "only one"),
        (PAPER, {"sdnr_db": 5, "blocked": 2}, "blocked"),
        (PAPER, {"sdnr_db": 5, "position": [9, 1, 1]}, "outside"),
        (ceiling_scene(sync="none"), {"sdnr_db": 5}, "no position"),
    ],
)
def test_bad_input_is_named(scene, options, named):
    with pytest.raises(torchrs.InputError, match=named):
        torchrs.coverage(scene, **options)


@pytest.mark.parametrize("blocked", [0.001, 0.01, 0.3])
def test_any_chance_of_blockage_counts_in_full(blocked, monkeypatch):
    places = torchrs.simulate(PAPER, 4, seed=0).position
    predicted = torchrs.coverage(PAPER, places, 5, blocked=blocked).fix_chance
    expected = 0
    for clear in itertools.product([0.0, 1.0], repeat=4):
        pattern = torch.tensor([clear]).double(), torch.ones(1).double()
        monkeypatch.setattr(prediction, "blockage_patterns", lambda *_, pattern=pattern: pattern)
        probability = (1 - blocked) ** sum(clear) * blocked ** (4 - sum(clear))
        expected = expected + probability * torchrs.coverage(PAPER, places, 5).fix_chance
    torch.testing.assert_close(predicted, expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize("stripes", [8, 12, 40, 256])
@pytest.mark.parametrize("blocked", [0, 0.002, 0.01, 0.1, 0.5, 1])
def test_few_patterns_block_the_right_share_of_many_stripes(stripes, blocked):
    clear, weights = blockage_patterns(stripes, blocked)
    assert weights.sum() == pytest.approx(1)
    assert len(clear) <= 32
    assert weights @ (1 - clear.mean(1)) == pytest.approx(blocked, rel=0.03)


def test_trials_run_the_default_estimator(monkeypatch):
    built = []
    ticks = []
    monkeypatch.setattr(coverage, "Estimator", lambda *a, **k: built.append((a, k)) or torchrs.Estimator(*a, **k))
    torchrs.coverage(PAPER, [[2, 2, 1], [3, 2, 1]], 10, trials=3, progress=ticks.append)
    assert built == [((PAPER,), {})]
    assert sum(ticks) == 6
