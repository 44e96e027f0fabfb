"""No command loses a scene that the user wrote or surveyed."""

import json
from pathlib import Path

import pytest

import torchrs
from torchrs._base import limits
from torchrs._cli import survey
from torchrs._cli.kept_scenes import SITE_FILES, _holds_scene
from torchrs._planning import coverage, placing

PAPER = torchrs.Scene.load("paper")
PLACE = "coverage paper -o site --sdnr-db 5 --place"


@pytest.fixture(autouse=True)
def brief_placing(monkeypatch):
    monkeypatch.setattr(placing, "MOVES", 2)
    monkeypatch.setattr(placing, "MAP_POSITIONS", 20)
    monkeypatch.setattr(coverage, "MAP_POSITIONS", 20)


@pytest.mark.parametrize(
    "line",
    [
        PLACE,
        "survey paper a.npz -o site",
        "demo --out .",
        "calibrate paper a.npz -o site/scene.yaml",
        "calibrate paper a.npz -o site/scene.json",
        "train paper -o site/scene.yaml --steps 1",
        "scene paper -o site/scene.yaml",
    ],
)
def test_a_users_scene_is_not_replaced(cli, line):
    Path("site").mkdir()
    PAPER.replace(ue_height_m=1.5).save("site/scene.yaml")
    Path("site/scene.json").write_text(json.dumps(PAPER.to_dict()))
    torchrs.save_snapshots("a.npz", torchrs.simulate(PAPER, 4, seed=0))
    before = {path: path.read_bytes() for path in Path("site").iterdir()}
    code, _, err = cli(*line.split())
    assert code == 2
    assert "would overwrite it" in err
    assert {path: path.read_bytes() for path in Path("site").iterdir()} == before


def test_a_calibration_is_no_scene(cli):
    torchrs.save_snapshots("a.npz", torchrs.simulate(PAPER, 4, seed=0))
    assert [cli("calibrate", "paper", "a.npz", "-o", "c.json")[0] for _ in range(2)] == [0, 0]


def test_placing_again_keeps_the_edited_scene(cli):
    assert cli(*PLACE.split())[0] == 0
    edited = Path("site/scene.yaml").read_text() + "# my note\n"
    Path("site/scene.yaml").write_text(edited)
    code, _, err = cli(*PLACE.split())
    assert code == 0
    assert "earlier-1" in err
    assert Path("site/earlier-1/scene.yaml").read_text() == edited


def test_surveying_again_keeps_the_whole_earlier_site(cli, monkeypatch):
    def write_site(options):
        for name in SITE_FILES:
            Path(options.output, name).write_text(options.files[0])

    Path("site").mkdir()
    with monkeypatch.context() as patch:
        patch.setattr(survey, "run", write_site)
        assert [cli("survey", "paper", walk, "-o", "site")[0] for walk in ("first", "second", "third")] == [0, 0, 0]
    assert cli("survey", "paper", "missing.npz", "-o", "site")[0] == 2
    assert not Path("site/earlier-3").exists()
    for folder, walk in (("site/earlier-1", "first"), ("site/earlier-2", "second"), ("site", "third")):
        assert {Path(folder, name).read_text() for name in SITE_FILES} == {walk}


def test_a_file_too_large_to_load_is_no_scene(tmp_path):
    path = tmp_path / "notes.txt"
    path.write_text("stripes: []\n")
    assert _holds_scene(path)
    path.write_text("stripes: []\n" + " " * limits.TEXT_BYTES)
    assert not _holds_scene(path)
