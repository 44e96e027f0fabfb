"""What a comparison accepts, what it leaves out, and how it shows itself."""

import json
from dataclasses import replace
from pathlib import Path

import helpers
import mirrored_site
import numpy as np
import pytest
import torch
from small_room import ROOM

import torchrs
from torchrs._cli import compare as command
from torchrs._studies import comparison

DATA = torchrs.simulate("paper", 4, seed=0)
STORED_MAP = helpers.DATA / "stored" / "0.6.0" / "radio_map.safetensors"


@pytest.fixture(scope="module")
def result():
    """A comparison on snapshots, of which the first is silent and the second has no position."""
    data = DATA[[0, 1, 2, 3]]
    data.y[0] = 0
    data.position[1] = torch.nan
    with pytest.warns(UserWarning, match="2 invalid snapshots are left out"):
        return torchrs.compare("paper", {"mine": "grid"}, data=data)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"inits": ["grid"]}, "inits must map names to initializers"),
        ({"inits": {"net": torch.nn.Identity()}}, "Identity is no init"),
        ({"data": DATA, "blocked": 0.1}, "blocked applies to simulated snapshots"),
        ({"data": replace(DATA, position=None)}, "needs snapshots with their true 'position'"),
        ({"data": replace(DATA, position=DATA.position[:3])}, "'position' has 3 rows, where 4 are expected"),
        ({"data": replace(DATA, y=0 * DATA.y)}, "no valid snapshot with a finite position"),
    ],
)
def test_what_cannot_be_compared_is_refused(arguments, message):
    with pytest.raises(torchrs.InputError, match=message):
        torchrs.compare("paper", **{"inits": {"grid": "grid"}} | arguments)


def test_an_estimator_of_another_scene_is_refused(paper):
    with pytest.raises(torchrs.InputError, match=r"'old' was made for another scene. It differs in.*ue_height_m"):
        torchrs.compare(paper.replace(ue_height_m=1.5), {"old": torchrs.Estimator(paper, "grid")})


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_radio_map_is_warned_of_on_simulated_snapshots():
    estimator = torchrs.Estimator(mirrored_site.SCENE, "learned", checkpoint=STORED_MAP)
    with pytest.raises(UserWarning, match="'map' is a radio map of the site's own multipath"):
        torchrs.compare(mirrored_site.SCENE, {"map": estimator})


def test_a_notebook_shows_the_median_of_the_valid_snapshots(result):
    header, _, row = [line.split(" | ") for line in result._repr_markdown_().splitlines()]
    valid = DATA[2:]
    estimate = torchrs.Estimator("paper", "grid", refinement="default")(valid.y)
    expected_mm = 1e3 * np.median(helpers.errors(estimate, valid))
    assert float(row[header.index("median (mm)")]) == pytest.approx(expected_mm, rel=0.01)
    assert repr(result) == "Comparison(init=['mine'], sdnr_db=[None])"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"kind": "rmse_vs_sdnr"}, "no SDNR to draw against"), ({"sdnr_db": 5}, "sdnr_db picks one of the levels")],
)
def test_a_files_snapshots_are_not_drawn_by_sdnr(result, arguments, message):
    with pytest.raises(torchrs.InputError, match=message):
        torchrs.plot.comparison(result, **arguments)


@pytest.fixture
def planned(cli, monkeypatch):
    """Run the command up to its comparison, and return the names and the count that it asks for, and its notes."""

    def run(*words):
        calls = []

        def stop(scene, estimators, sdnr_db, count, *_, **__):
            calls.append((list(estimators), count))
            raise KeyboardInterrupt

        monkeypatch.setattr(command, "compare", stop)
        notes = cli("compare", *words)[2]
        return *calls[0], notes

    return run


def test_the_command_leaves_out_the_inits_that_do_not_suit_a_scene(planned):
    Path("a.json").write_text(json.dumps(ROOM.replace(sync="clock", carrier_hz=5e8).to_dict()))
    names, count, notes = planned("a.json")
    assert names == ["grid"]
    assert count == 512
    assert "warning: rml is left out" in notes
    assert "warning: general is left out. It is trained for carriers from 1 to 10 GHz" in notes


@pytest.mark.parametrize(("affordable", "expected"), [(100, 100), (3, 48)])
def test_a_slow_rml_grid_lowers_the_default_count(planned, monkeypatch, affordable, expected):
    monkeypatch.setattr(comparison, "_RML_PRODUCTS", affordable * torchrs.RMLInitializer("paper")._products)
    _, count, notes = planned("paper", "--init", "rml")
    assert count == expected
    assert f"each SDNR gets {expected} snapshots" in notes
