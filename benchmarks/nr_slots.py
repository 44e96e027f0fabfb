"""Simulated NR slots in which many UEs send their sounding signals at once. The tests use them too."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

import torchrs

SHIFTS = {2: 8, 4: 12, 8: 6}  # cyclic shifts on each comb
SYMBOL = 1 / 28_000  # s, with its cyclic prefix, at a spacing of 30 kHz
TIMING_ERROR = 130e-9  # s: what timing advance leaves, to either side
POWER_ERROR_DB = 6.0  # what power control leaves, likewise


def on_nr_band(scene: torchrs.Scene, blocks: int = 272) -> torchrs.Scene:
    """With so many resource blocks at 30 kHz round the carrier. The default is NR's 100 MHz."""
    count = 12 * blocks
    return scene.replace(subcarriers={"count": count, "spacing_hz": 30e3, "first_index": -count // 2})


def full_pilots(scene: torchrs.Scene, comb: int, ues: int, sequence_id: int = 0) -> Tensor:
    """[U, K]. The UEs fill one comb's cyclic shifts, and then the next comb's."""
    places = (divmod(ue, SHIFTS[comb]) for ue in range(ues))
    return torch.stack([torchrs.srs_pilots(scene, comb, *place, sequence_id=sequence_id) for place in places])


@dataclass
class Sounding:
    """B slots of U UEs. The truth has B·U rows."""

    y: Tensor  # [B, N, M, K], or [B, S, N, M, K]
    pilots: Tensor  # [1, U, K]
    alone: Tensor | None  # [B·U, N, M, K]: each UE's first symbol without the others, in the same noise
    position: Tensor
    clock_offset: Tensor
    phase_offset: Tensor

    @property
    def pilots_by_row(self) -> Tensor:
        return self.pilots[0].repeat(len(self.y), 1)


def sounding(
    scene: torchrs.Scene,
    pilots: Tensor,
    slots: int,
    snr_db: float,
    seed: int,
    *,
    late: Tensor | float = 0.0,
    louder_db: Tensor | float = 0.0,
    symbols: int | None = None,
    offset_hz: float = 0.0,
    alone: bool = False,
    **simulated: object,
) -> Sounding:
    """`snr_db` is the middle UE's on each of its samples. `late` seconds and `louder_db` broadcast to [B, U].

    Over repeated `symbols`, each UE turns by a frequency offset of up to `offset_hz`, which also leaks between its
    subcarriers. The other arguments go to `simulate`, with a row for each slot.
    """
    random = np.random.default_rng(seed)
    generator = torch.Generator().manual_seed(seed)
    shape = slots, len(pilots)
    clock = torch.from_numpy(random.uniform(-TIMING_ERROR, TIMING_ERROR, shape)) + late
    level_db = torch.from_numpy(random.uniform(-POWER_ERROR_DB, POWER_ERROR_DB, shape)) + snr_db + louder_db
    offset = torch.from_numpy(random.uniform(-offset_hz, offset_hz, shape))
    turns = offset[..., None] * SYMBOL * torch.arange(symbols or 1)
    received = []
    each = []
    truths = []
    for slot in range(slots):
        given = {name: values[slot] for name, values in simulated.items()}
        sent = torchrs.simulate(
            scene, len(pilots), seed=1000 * seed + slot, scatterers=0, noise=False, clock_offset=clock[slot], **given
        )
        gain = 10 ** (level_db[slot] / 20) / sent.y.abs().square().mean((1, 2, 3)).sqrt()
        heard = sent.y * gain.float().view(-1, 1, 1, 1) * pilots[:, None, None]
        heard = _leaked(heard, offset[slot] / scene.subcarriers.spacing_hz) if offset_hz else heard
        noise = torch.randn(symbols or 1, *scene.shape, dtype=torch.complex64, generator=generator)
        rotation = torch.exp(2j * math.pi * turns[slot]).to(heard.dtype)
        received.append(torch.einsum("us,unmk->snmk", rotation, heard) + noise)
        each += [heard + noise[0]] * alone
        truths.append((sent.position, sent.clock_offset, sent.phase_offset))
    y = torch.stack(received)
    truth = (torch.cat(values) for values in zip(*truths, strict=True))
    return Sounding(y if symbols else y[:, 0], pilots[None], torch.cat(each) if alone else None, *truth)


def _leaked(heard: Tensor, offset: Tensor) -> Tensor:
    """Each UE's symbol [U, N, M, K] at a frequency `offset` [U] in subcarriers, with the phase at its middle."""
    size = 2 ** math.ceil(math.log2(heard.shape[-1] + 1))
    ramp = torch.exp(2j * math.pi * offset[:, None] * (torch.arange(size) / size - 0.5)).to(heard.dtype)
    return torch.fft.fft(torch.fft.ifft(heard, size) * ramp[:, None, None])[..., : heard.shape[-1]]


def widened(traced_scene: torchrs.Scene, traced: torchrs.Snapshots, scene: torchrs.Scene) -> Tensor:
    """Traced channels on the many columns of a `scene` in the same band, at a mean power of 1 and a clock offset of 0.

    Each is interpolated over one period of delays, which starts a little before its first path.
    """
    known = 2 * math.pi * traced_scene.subcarriers.spacing_hz * torch.tensor(traced_scene.subcarrier_indices)
    wanted = 2 * math.pi * scene.subcarriers.spacing_hz * torch.tensor(scene.subcarrier_indices)
    on_time = traced.y * torch.exp(1j * known * traced.clock_offset[:, None])[:, None, None]
    delays = traced_scene.clock_period * (torch.arange(4 * len(known)) / (4 * len(known)) - 0.05)
    prior = (-(delays / (0.25 * traced_scene.clock_period)).abs()).exp()
    at_known = prior * torch.exp(-1j * known[:, None].double() * delays)
    at_wanted = prior * torch.exp(-1j * wanted[:, None].double() * delays)
    channel = on_time.to(torch.complex64) @ (at_wanted @ torch.linalg.pinv(at_known, rtol=1e-3)).T.to(torch.complex64)
    return channel / channel.abs().square().mean((1, 2, 3), keepdim=True).sqrt()
