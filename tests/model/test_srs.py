"""NR's sounding sequences, against TS 38.211 written out plainly."""

import cmath
import math

import numpy as np
import pytest
import torch
from nr_slots import on_nr_band

import torchrs

SCENE = on_nr_band(torchrs.Scene.load("wideband").replace(dense_multipath=None))


def plain(comb, offset, shift, identity, blocks, first, prime):
    """Sections 5.2.2.1 and 6.4.1.4.2. The caller looks the prime up."""
    q = math.floor(prime * (identity % 30 + 1) / 31 + 1 / 2)
    alpha = 2 * math.pi * shift / {2: 8, 4: 12, 8: 6}[comb]
    grid = np.zeros(3264, complex)
    for n in range(blocks * 12 // comb):
        m = n % prime
        grid[12 * first + offset + comb * n] = cmath.exp(1j * alpha * n - 1j * math.pi * q * m * (m + 1) / prime)
    return grid


@pytest.mark.parametrize(
    "case",
    [(4, 0, 0, 0, 272, 0, 811), (2, 1, 7, 1023, 272, 0, 1627), (8, 5, 3, 29, 48, 100, 71), (4, 3, 11, 12, 12, 4, 31)],
)
def test_the_sequence_is_the_standards(case):
    pilots = torchrs.srs_pilots(SCENE, *case[:3], sequence_id=case[3], blocks=case[4], first_block=case[5])
    np.testing.assert_allclose(pilots.numpy(), plain(*case), atol=1e-6)


def test_by_default_it_fills_the_columns_in_whatever_order_they_come():
    assert torch.equal(torchrs.srs_pilots(SCENE, 4), torchrs.srs_pilots(SCENE, 4, blocks=272))
    order = np.fft.ifftshift(np.arange(3264))
    shuffled = SCENE.replace(subcarriers={"indices": order - 1632, "spacing_hz": 30e3})
    assert torch.equal(torchrs.srs_pilots(shuffled, 4, 1, 2), torchrs.srs_pilots(SCENE, 4, 1, 2)[order])
    assert torchrs.srs_pilots(on_nr_band(SCENE, 273), 4).count_nonzero() == 273 * 3


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ({"comb": 4, "blocks": 8}, "24 tones.*36 or more"),
        ({"comb": 3}, "2, 4 or 8"),
        ({"comb": 2, "comb_offset": 2}, "comb_offset.*0 to 1"),
        ({"comb": 2, "cyclic_shift": 8}, "cyclic_shift.*0 to 7"),
        ({"comb": 4, "blocks": 272, "first_block": 4}, "do not fit"),
        ({"comb": 8, "blocks": 25}, "multiple of 2"),
    ],
)
def test_what_the_standard_does_not_allow_is_refused(arguments, reason):
    with pytest.raises(torchrs.InputError, match=reason):
        torchrs.srs_pilots(SCENE, **arguments)
