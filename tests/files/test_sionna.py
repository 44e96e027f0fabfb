import os
import re

import numpy as np
import pytest
import torch
from helpers import ROOT, sample

import torchrs

FREQUENCIES = np.arange(-16, 16) * 3e6


def as_sionna(y):
    return y.permute(1, 2, 0, 3)[:, :, :, None, None].numpy()


def test_axes_subcarriers_and_antennas():
    scene = sample("raytraced_office")[0]
    y = torchrs.simulate(scene, 5, seed=0, clock_offset=0).y
    cfr = as_sionna(y)
    assert torch.equal(torchrs.from_sionna(scene, cfr, FREQUENCIES), y)
    assert torch.equal(torchrs.from_sionna(scene, (cfr.real, cfr.imag), FREQUENCIES, reverse_antennas=True), y.flip(2))
    with pytest.raises(torchrs.InputError, match="first_index: -16"):
        torchrs.from_sionna(scene.replace(subcarriers={"count": 32, "spacing_hz": 3e6}), cfr, FREQUENCIES)
    with pytest.raises(torchrs.InputError, match="stripes as receivers"):
        torchrs.from_sionna(scene, cfr.swapaxes(0, 2), FREQUENCIES)
    with pytest.warns(UserWarning, match="normalize_delays=False"):
        torchrs.from_sionna(scene, np.ones_like(cfr), FREQUENCIES)


@pytest.mark.skipif(
    not os.environ.get("TORCHRS_TEST_SIONNA"), reason="opt in with TORCHRS_TEST_SIONNA=1 and the sionna extra"
)
def test_the_recipe_in_the_docs():
    page = (ROOT / "docs" / "sionna.md").read_text(encoding="utf-8")
    (recipe,) = [code for code in re.findall(r"```python\n(.*?)```", page, re.S) if "sionna.rt" in code]
    names = {}
    exec(recipe, names)
    assert (names["estimate"].position - torch.tensor(names["ues"])).norm(dim=-1).max() < 2e-3
    assert names["estimate"].clock_offset.abs().max() < 1e-9
    with pytest.warns(UserWarning, match="normalize_delays=False"):
        torchrs.from_sionna(names["scene"], names["paths"].cfr(names["frequencies"]), names["frequencies"])


@pytest.mark.filterwarnings("error::UserWarning")
def test_zero_delays_do_not_warn_where_a_range_could_wrap_to_zero(paper):
    scene = paper.replace(subcarriers={"count": 4, "spacing_hz": 1e8, "first_index": -2})
    y = torch.ones(1, *scene.shape, dtype=torch.complex64)
    assert torch.equal(torchrs.from_sionna(scene, as_sionna(y), np.arange(-2, 2) * 1e8), y)
