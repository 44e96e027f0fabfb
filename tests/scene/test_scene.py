import json

import pytest
import yaml
from helpers import ROOT
from hypothesis import given, settings
from hypothesis import strategies as st

import torchrs
from torchrs._scene.describe import commented, concerns
from torchrs._scene.differences import differences

TEXT = (ROOT / "configs" / "paper.yaml").read_text()


def load(tmp_path, content):
    path = tmp_path / "scene.yaml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return torchrs.Scene.load(path)


@pytest.mark.parametrize(
    "content",
    [
        TEXT.replace("3.5e+9", "3.5e9").replace("500.0e+3", "5E5"),
        TEXT.replace("count: 20", "count: 020").replace("3.5e+9", "3_500_000_000"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("  - ", "\t- ").replace("-90", "\u221290"),
        *(TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        ("# Büro\n" + TEXT).encode("cp1252"),
        json.dumps(torchrs.Scene.load("paper").to_dict(), indent="\t"),
        TEXT.replace("- {point: [0, 0, 0], normal: [1", "- &a {point: [0, 0, 0], normal: [1").replace(
            "{point: [0, 0, 0], normal: [0, 1, 0], permittivity: 6, conductivity: 0.01}",
            "{<<: *a, normal: [0, 1, 0]}",
        ),
    ],
    ids=range(12),
)
def test_files_as_people_type_them(tmp_path, paper, content):
    assert load(tmp_path, content) == paper


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("carrier_hz", "carier_hz", "line 3.*'carier_hz'.*'carrier_hz'"),
        ("azimuth_deg: 0", "azimuth: 0", r"line 8.*stripes\[1\].azimuth'.*'azimuth_deg'"),
        ("decay_m", "decay", "'decay_m'"),
        (
            "ue_height_m: 1.0",
            "ue_height_m: 1.0\nue_height_m: 2",
            "line 18.*duplicate key 'ue_height_m'.*line 17",
        ),
        ("3.5e+9", "3,5e9", "line 3.*carrier_hz.*decimal comma"),
        ("[1.5, 0.0", "[1,5, 0.0", "line 8.*position.*decimal comma"),
        ("decay_m: 5", "decay_m: 5,5", "line 18.*decimal comma"),
        ("3.5e+9", "3.5", "carrier_hz"),
        ("3.5e+9", ".nan", "carrier_hz"),
        ("antennas: 8", "antennas: 0", "array.antennas"),
        ("antennas: 8", "antennas: true", "array.antennas"),
        ("antennas: 8", "antennas: 8, spacing_m: 0.04", "exactly one"),
        ("count: 20", "count: 1000000000", "subcarriers.count.*16384"),
        ("count: 20", "indices: [1, 2, 1]", "twice"),
        ("normal: [1, 0, 0]", "normal: [0, 0, 0]", r"walls\[0\].normal"),
        ("x: [0, 5]", "x: [5, 0]", "region.x"),
        ("x: [0, 5]", "x: [0, 5e6]", "limit"),
        ("ue_height_m: 1.0", "ue_height_m: 9", "ue_height_m"),
        ("ue_height_m: 1.0", "ue_height_m:", "line 17.*ue_height_m.*no value"),
        ("wavefront: azimuth", "wavefront: round", "spherical"),
        ("region: {x: [0, 5], y: [0, 5], z: [0, 3]}", "", "'region' is missing"),
        ("stripes:", "stripes: [", "line .*not valid YAML"),
    ],
)
def test_mistakes_are_named(tmp_path, old, new, message):
    with pytest.raises(torchrs.InputError, match=message):
        load(tmp_path, TEXT.replace(old, new))


@pytest.mark.parametrize(
    "content",
    [
        "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(12)),
        "a: &a [*a]",
        "a: &a {<<: *a}",
    ],
    ids=["bomb", "cycle", "merge cycle"],
)
def test_aliases_cannot_explode(tmp_path, content):
    with pytest.raises(torchrs.InputError, match="aliases"):
        load(tmp_path, content)


@settings(max_examples=200)
@given(
    st.integers(0, len(TEXT)),
    st.integers(0, 12),
    st.binary(max_size=4) | st.text("{}[]:,-&*!|>'\" \n.e0x", max_size=4).map(str.encode),
)
def test_any_edit_gives_a_scene_or_one_line(tmp_path, start, length, insert):
    try:
        scene = load(tmp_path, TEXT[:start].encode() + insert + TEXT[start + length :].encode())
    except torchrs.InputError as error:
        assert "scene.yaml" in str(error)
        assert "\n" not in str(error)
    else:
        assert torchrs.Scene.from_dict(scene.to_dict()) == scene


@pytest.mark.parametrize("name", torchrs.Scene.presets())
def test_presets_survive_saving(tmp_path, name):
    scene = torchrs.Scene.load(name)
    scene.save(tmp_path / "saved.yaml")
    assert torchrs.Scene.load(tmp_path / "saved.yaml") == load(tmp_path, commented(scene)) == scene
    assert yaml.safe_load(commented(scene)) == scene.to_dict()


def test_equal_content_in_another_spelling(paper):
    values = paper.to_dict()
    values["subcarriers"] = {"indices": list(range(20)), "spacing_hz": 5e5}
    values["array"] = {"antennas": 8, "spacing_m": paper.antenna_spacing, "wavefront": "azimuth"}
    values["stripes"][0]["azimuth_deg"] = 270
    values["walls"] = [*values["walls"][1:], {"point": [0, 3, 1], "normal": [-2, 0, 0]}]
    assert differences(torchrs.Scene.from_dict(values), paper) == []
    assert differences(paper.replace(ue_height_m=1.2), paper) == ["ue_height_m (1.2 here, 1.0 there)"]


def test_warnings(paper):
    assert concerns(torchrs.Scene.load("wideband")) == []
    odd = paper.replace(
        ue_height_m=None,
        array={"antennas": 4, "spacing_m": 0.2},
        walls=[{"point": [2, 0, 0], "normal": [1, 0, 0]}],
    )
    assert all(phrase in " ".join(concerns(odd)) for phrase in ("grating", "one height", "walls[0] cuts"))
