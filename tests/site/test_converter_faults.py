"""Samples that a converter has spoiled."""

import numpy as np
import pytest
import torch
from small_room import ROOM, SPOTS

import torchrs
from torchrs._site.check.converter_faults import clipping

PARTS = torch.view_as_real(SPOTS.y / SPOTS.y.real.std())


@pytest.mark.parametrize("limit", [0.5, 2.5])
def test_the_clipped_share_is_measured(limit):
    floats = torch.view_as_complex(PARTS.clamp(-limit, limit))
    int8 = torch.view_as_complex((PARTS * 128 / limit).round().clamp(-128, 127))
    after_gain_control = floats * torch.linspace(1, 3, 200).view(40, 5, 1, 1)
    for y in (floats, int8, after_gain_control):
        (fault,), share = clipping(y)
        assert fault.kind == "clipping"
        assert share == pytest.approx(np.mean(PARTS.numpy() ** 2 > limit**2), rel=0.3)


def test_coarse_or_normalised_samples_are_not_clipped():
    for y in (torch.view_as_complex((2 * PARTS).round()), SPOTS.y.sgn(), SPOTS.y / SPOTS.y[:, :, :1]):
        assert clipping(y)[0] == []


def test_saturated_and_unsigned_files(cli):
    ROOM.save("scene.yaml")
    counts = (PARTS[:8] * 30_000).clamp(-32768, 32767).numpy().astype(np.int16)
    np.savez("loud.npz", y=counts)
    np.savez("unsigned.npz", y=counts.view(np.uint16))
    assert cli("check", "scene.yaml", "loud.npz")[1].startswith("clipping")
    code, _, err = cli("estimate", "scene.yaml", "unsigned.npz", "-o", "out.csv")
    assert code == 2
    assert "signed" in err
    converted = counts.view(np.uint16).astype(np.float32).view(np.complex64)[..., 0]
    assert "signed" in torchrs.check(ROOM, converted)[0]["message"]
