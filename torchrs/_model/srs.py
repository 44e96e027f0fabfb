"""The sounding reference signal (SRS) of 5G NR, from 3GPP TS 38.211, sections 5.2.2 and 6.4.1.4."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrs._base import limits
from torchrs._base.errors import InputError
from torchrs._scene import Scene, SceneLike

_BLOCK = 12  # subcarriers in a resource block
_CYCLIC_SHIFTS = {2: 8, 4: 12, 8: 6}  # for each comb: table 6.4.1.4.2-1
_GROUPS = 30  # of base sequences
_SHORTEST = 36  # tones. Shorter sequences come from the standard's tables, and are no Zadoff-Chu sequences.
_LARGEST_ID = 65_535  # of a sequence's identity, which the standard gives 16 bits


def srs_pilots(
    scene: SceneLike,
    comb: int,
    comb_offset: int = 0,
    cyclic_shift: int = 0,
    *,
    sequence_id: int = 0,
    blocks: int | None = None,
    first_block: int = 0,
) -> Tensor:
    """One port's NR sounding sequence on the scene's columns, without group or sequence hopping.

    Tone n lies 12 `first_block` + `comb_offset` + `comb` n subcarriers above the scene's lowest one, and carries

        r(n) = exp(j 2π n `cyclic_shift` / n_max) x_q(n mod N),    x_q(m) = exp(−j π q m (m + 1) / N)

    N is the largest prime under the number of tones, and q follows from `sequence_id`.

    Args:
        scene: A Scene, a preset's name or a path. Its `spacing_hz` must be NR's subcarrier spacing.
        comb: 2, 4 or 8: every so-manyth subcarrier is sent.
        comb_offset: The first of them in a resource block, below `comb`.
        cyclic_shift: Below n_max, which is 8 on comb 2, 12 on comb 4, and 6 on comb 8.
        sequence_id: The configured `sequenceId`.
        blocks: How many resource blocks are sounded. By default all that fit from `first_block` on.
        first_block: The first of them, counted from the scene's lowest subcarrier.

    Returns:
        Complex64 [K], of magnitude 1 on the comb and 0 elsewhere. Stack several as pilots [1, U, K].
    """
    scene = Scene.load(scene)
    if isinstance(comb, bool) or comb not in list(_CYCLIC_SHIFTS):
        raise InputError(f"comb must be 2, 4 or 8, not {comb!r}.")
    comb = int(comb)
    comb_offset = limits.check_count(f"comb_offset, on comb {comb},", comb_offset, 0, comb - 1)
    cyclic_shift = limits.check_count(f"cyclic_shift, on comb {comb},", cyclic_shift, 0, _CYCLIC_SHIFTS[comb] - 1)
    sequence_id = limits.check_count("sequence_id", sequence_id, 0, _LARGEST_ID)
    subcarrier = np.array(scene.subcarrier_indices) - min(scene.subcarrier_indices)
    first_block, blocks = _allocation(int(subcarrier.max()) + 1, comb, first_block, blocks)

    length = blocks * _BLOCK // comb
    tone, remainder = np.divmod(subcarrier - _BLOCK * first_block - comb_offset, comb)
    is_sent = (remainder == 0) & (tone >= 0) & (tone < length)
    if not is_sent.any():
        raise InputError(f"None of the scene's subcarriers lies on comb {comb} at the offset {comb_offset}.")
    shift = np.exp(2j * math.pi * cyclic_shift * tone / _CYCLIC_SHIFTS[comb])
    pilots = np.where(is_sent, shift * _base_sequence(tone, length, sequence_id % _GROUPS), 0)
    return torch.as_tensor(pilots.astype(np.complex64))


def _allocation(subcarriers: int, comb: int, first_block: int, blocks: int | None) -> tuple[int, int]:
    """The checked `first_block` and `blocks`, in a scene that spans so many `subcarriers`."""
    available = (subcarriers + comb - 1) // _BLOCK  # a scene may list only one comb's columns of its last block
    first_block = limits.check_count("first_block", first_block, 0, max(available - 1, 0))
    whole = max(1, comb // math.gcd(comb, _BLOCK))  # blocks that hold a whole number of tones
    if blocks is None:
        blocks = (available - first_block) // whole * whole
    elif limits.check_count("blocks", blocks, 1, limits.SUBCARRIER_INDEX) > available - first_block:
        raise InputError(f"{blocks} resource blocks from block {first_block} on do not fit the scene's {available}.")
    if blocks % whole:
        raise InputError(f"On comb {comb}, blocks must be a multiple of {whole}, not {blocks}.")
    if blocks * _BLOCK // comb < _SHORTEST:
        raise InputError(
            f"{blocks} resource blocks on comb {comb} give {blocks * _BLOCK // comb} tones, and srs_pilots needs "
            f"{_SHORTEST} or more. Shorter sequences are tables in TS 38.211: pass those as your own pilots."
        )
    return first_block, int(blocks)


def _base_sequence(tone: NDArray[np.int64], length: int, group: int) -> NDArray[np.complex128]:
    """The Zadoff-Chu sequence x_q at the numbers `tone`, for a sequence of that `length` (section 5.2.2.1, with v = 0).

    Its root is q = ⌊N (group + 1) / 31 + 1/2⌋, for the largest prime N under the length.
    """
    prime = next(n for n in range(length - 1, 1, -1) if all(n % factor for factor in range(2, math.isqrt(n) + 1)))
    root = math.floor(prime * (group + 1) / 31 + 0.5)
    m = tone % prime
    return np.exp(-1j * math.pi * (root * m * (m + 1) % (2 * prime)) / prime)
