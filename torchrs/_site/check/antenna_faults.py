"""Faults within an array, which show without the UE's position: phases that jump or are off, and wrong orders."""

import itertools
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchrs._files.calibration import Calibration
from torchrs._model.responses import power, wrap
from torchrs._model.signal import SignalModel
from torchrs._positioning.estimate import Estimate
from torchrs._scene import Scene, layout
from torchrs._site.calibration.single_antennas import refit_antennas
from torchrs._site.check.findings import FEWEST_PLACES, MATERIAL_PHASE, Finding, finding

_FAR = 1.1  # rad: most of a quarter turn
_CLEAN = 0.6  # of the usual correlation of two neighbours: below it, their phase is an echo's or the noise's
_FEWEST_JUMPS = 5
_LEAST_SHARE = 0.03
_ON_QUARTERS = 0.55  # the mean of cos(4 · bend): 0 for any other cause, and this for 0.27 rad of noise
_PLACES = 384
_LINKS = 96  # that an array's beams point at, and that an order is scored on
_MOST_SWAPPED = 16  # antennas. Of a larger array, only the regular orders are tried.
_HALVED = 0.6  # of what the best beam leaves, at most, after a new order


def phase_jumps(model: SignalModel, y: Tensor) -> list[Finding]:
    """Two equal baselines see one phase, so the bend between them is constant. A jump turns it by quarter turns."""
    if y.shape[2] < 3:
        return []
    found = []
    products = (y[:, :, 1:] * y[:, :, :-1].conj()).sum(-1)
    level = power(y).sum(-1).sqrt()
    coherence = (products.abs() / (level[..., 1:] * level[..., :-1])).nan_to_num(0)
    clean = coherence > _CLEAN * coherence.masked_fill(coherence == 0, torch.nan).nanquantile(0.75)
    for n, mount in enumerate(layout.mounts(model.scene)):
        pairs = _equal_baselines(torch.tensor(mount.offsets), model.scene.wavelength)
        shares = {
            (i, j): _jumping((products[:, n, j] * products[:, n, i].conj())[clean[:, n, i] & clean[:, n, j]].sgn())
            for i, j in pairs
        }
        if any(shares.values()):
            found.append(_jump_finding(n, shares))
    return found


def _equal_baselines(offsets: Tensor, wavelength: float) -> list[tuple[int, int]]:
    """Baseline i runs from antenna i to i + 1. Each is paired with the next one like it."""
    steps = offsets.diff(dim=0)
    later = (torch.cdist(steps, steps) < wavelength / 50).triu(1)
    return [(i, int(row.byte().argmax())) for i, row in enumerate(later) if row.any()]


def _jumping(bends: Tensor) -> float:
    """The share of the unit phasors [B] that lie whole quarter turns from the usual one, or 0 if chance explains it."""
    if len(bends) <= _FEWEST_JUMPS:
        return 0.0
    bends = bends * bends.pow(4).sum().pow(-0.25).sgn()
    usual = max((1, 1j, -1, -1j), key=lambda turn: float((bends / turn).real.sum()))
    far = bends[(bends / usual).angle().abs() > _FAR]
    often = len(far) >= max(_FEWEST_JUMPS, _LEAST_SHARE * len(bends))
    # By chance, the mean of n cosines has a deviation of 1 / √(2 n).
    sure = often and far.pow(4).real.mean() > max(_ON_QUARTERS, 3.8 / (2 * len(far)) ** 0.5)
    # The tail of wide noise also lies near a quarter turn, but then the other bends are not sharp.
    sure = sure and bends.pow(4).real.mean() > _ON_QUARTERS / 2
    return len(far) / len(bends) if sure else 0.0


def _jump_finding(stripe: int, shares: dict[tuple[int, int], float]) -> Finding:
    """One antenna is named if it alone ends a baseline of every bend that jumps, and of no quiet one but its middle."""
    jumping = [{i, i + 1, j, j + 1} for (i, j), share in shares.items() if share]
    quiet = [{i, i + 1} ^ {j, j + 1} for (i, j), share in shares.items() if not share]
    suspects = set.intersection(*jumping).difference(*quiet)
    if len(suspects) > 1:  # a half turn of a bend's middle antenna leaves that bend as it is
        suspects &= set.union(*({i, i + 1} ^ {j, j + 1} for (i, j), share in shares.items() if share))
    where = {"antenna": suspects.pop()} if len(suspects) == 1 else {}
    which = f"Antenna {where['antenna']}" if where else "An antenna"
    message = (
        f"{which} of stripe {stripe} jumps by quarter or half turns in about {max(shares.values()):.0%} of the "
        "snapshots, as a receive chain's clock divider makes it. Undo that with a reference signal, or zero it."
    )
    return finding("antenna_phase_jumps", message, stripe=stripe, **where)


def likelier_orders(model: SignalModel, y: Tensor) -> Iterator[tuple[list[int], list[int]]]:
    """Stripes, and an order of their antennas in which one beam holds far more of the strongest path."""
    counts = model.scene.antenna_counts
    places = torch.quasirandom.SobolEngine(3).draw(_PLACES, dtype=torch.float64)
    places = torch.lerp(model.region[0], model.region[1], places.to(model.device))
    beams = model.steering(model.geometry.rays(places), y.dtype)[:, :, 0].cpu()
    strongest = y @ y.mH
    strongest = (strongest @ strongest).take_along_dim(power(y).sum(-1).argmax(-1)[..., None, None], -1)[..., 0].sgn()
    for count in sorted(set(counts) - {1, 2}):
        alike = [n for n, own in enumerate(counts) if own == count]
        for stripes in [alike] + [[n] for n in alike] * (len(alike) > 1):
            paths = strongest[:: max(1, len(y) * len(stripes) // _LINKS), stripes, :count].transpose(0, 1)
            if order := _best_order(paths, beams[:, stripes, :count].permute(1, 2, 0).conj()):
                yield stripes, order
                if stripes is alike:
                    break


def _best_order(paths: Tensor, beams: Tensor) -> list[int] | None:
    """Climb from the best regular order by swaps. `paths` are [S, B, M], and `beams` [S, M, G]."""
    count = paths.shape[-1]

    def left(order: list[int]) -> float:
        held = power(paths[..., order] @ beams).amax(-1) / power(paths).sum(-1).square()
        return 1 - float(held.nanmean())

    before = left(list(range(count)))
    order = min(_regular_orders(count), key=left)
    while count <= _MOST_SWAPPED and left(step := min(_swaps(order), key=left)) < left(order) - 1e-3:
        order = step
    return order if left(order) < _HALVED * before else None


def _regular_orders(count: int) -> Iterator[list[int]]:
    """As it is, and for each grid: by columns, with every other row backwards, or with all rows or each row so."""
    yield list(range(count))
    for width in (width for width in range(2, count) if count % width == 0):
        grid = torch.arange(count).view(-1, width)
        snake = torch.where(torch.arange(len(grid))[:, None] % 2 == 1, grid.flip(1), grid)
        yield from (order.flatten().tolist() for order in (grid.T, snake, grid.flip(0), grid.flip(1)))


def _swaps(order: list[int]) -> Iterator[list[int]]:
    for i, j in itertools.combinations(range(len(order)), 2):
        yield [order[j] if m == i else order[i] if m == j else order[m] for m in range(len(order))]


def antenna_phases(scene: Scene, calibration: Calibration | None, y: Tensor, estimate: Estimate) -> list[Finding]:
    """For single antennas: calibrate anew at the confident estimates, and report those whose phase would change."""
    sure = estimate.confidence > 0.5
    position = estimate.position[sure]
    if len((position / (scene.wavelength / 2)).round().unique(dim=0)) < 3 * FEWEST_PLACES:
        return []
    fit = refit_antennas(scene, calibration, y[sure], None, position)
    turn = wrap(fit.gain.angle() - fit.gain.nan_to_num(0).sum().angle())
    antennas = torch.tensor(np.concatenate([mount.antennas for mount in layout.mounts(scene)]))
    error = (fit.variance * (antennas - position.mean(0)).norm(dim=-1) / (2 * len(position))).sqrt()  # 1 / √(2 SNR)
    places = [(n, m) for n, count in enumerate(scene.antenna_counts) for m in range(count)]
    message = "Antenna {} of stripe {} has a phase {:+.1f} rad from the others'. Run `torchrs calibrate`."
    return [
        finding("stripe_phase", message.format(m, n, angle), stripe=n, antenna=m)
        for (n, m), angle, deviation in zip(places, turn.tolist(), error.tolist(), strict=True)
        if abs(angle) > max(4 * MATERIAL_PHASE, 5 * deviation)
    ]
