"""The docs, as typed."""

import re

import numpy as np
import pytest
import scipy.io
import yaml
from figures import assert_shows_stripes, assert_shows_survey, panels_of
from helpers import ROOT, errors
from surveying import Alignment, hardware, taped

import torchrs

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


EXAMPLES = [yaml.safe_load(text) for text in blocks(ROOT / "docs" / "testbeds.md", "yaml")]


def test_the_examples_in_the_docs_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ran = 0
    for page in PAGES:
        names = {}
        for code in blocks(page, "python"):
            if "sionna.rt" not in code:
                exec(code, names)
                ran += 1
    assert ran >= 4


@pytest.mark.parametrize("example", EXAMPLES)
def test_each_testbed_simulates_estimates_and_is_drawn(cli, example):
    scene = torchrs.Scene.from_dict(EXAMPLES[0] | example)
    data = torchrs.simulate(scene, 8, 35, seed=0, scatterers=0)
    limit = 0.04 if scene.shape[1] == 1 else 1e-3 if scene.sync == "phase" else 3e-3
    assert errors(torchrs.Estimator(scene)(data.y), data).median() < limit
    scene.save("site.yaml")
    assert cli("scene", "site.yaml", "--plot", "a.png", "-o", "copy.yaml")[0] == 0
    assert_shows_stripes(*panels_of("a.png"), scene)
    assert torchrs.Scene.load("copy.yaml") == scene


def test_the_path_from_a_new_site_to_tracked_ues(cli):
    scene = torchrs.Scene.from_dict(EXAMPLES[0])
    random = np.random.default_rng(0)
    angle = np.linspace(0, 6.3, 220)
    loop = np.c_[3.5 + 2.6 * np.cos(angle), 2.5 + 1.7 * np.sin(angle), 1.1 + 0 * angle]
    cables = hardware(scene, random)
    run = torchrs.simulate_walks(scene, 1, 40, 25, seed=1, interval=0.05, scatterers=0)
    taped(scene, random).save("site.yaml")
    for name, data in (
        ("loop.mat", torchrs.simulate(scene, None, 25, 0, position=loop, scatterers=0)),
        ("run.mat", run),
    ):
        scipy.io.savemat(name, {"H": (data.y * cables).numpy()})
    for line in "".join(blocks(ROOT / "docs" / "own-data.md", "sh")).splitlines():
        code, out, err = cli(*line.split()[1:])
        assert code == 0, line + out + err
        assert "warning" not in out + err, line + out + err
    align = Alignment(torchrs.load_estimate("surveyed/walk.npz").position, run.position.new_tensor(loop))
    for name in ("positions.csv", "track.csv"):
        assert (align(torchrs.load_estimate(name).position) - run.position).norm(dim=-1).quantile(0.9) < 5e-3
    assert_shows_survey("surveyed")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / (target or page.name)
        assert path.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            assert anchor in [title.lower().replace(",", "").replace(" ", "-") for title in titles]
