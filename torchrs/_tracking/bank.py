"""A bank of Kalman filters for each UE: one for each hypothesis of whole turns. docs/tracking.md derives it.

The state is the position and the velocity, with white acceleration. During an update it gains the snapshot's
phase offset φ. Each stripe's phase splits a filter by its whole turns, and the heaviest children go on.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._estimation.likelihood import student
from torchrs._model.responses import wrap
from torchrs._tracking.measurement import Measurement
from torchrs._tracking.mixture import NEVER, Mixture

BIRTHS = 3  # components that a prediction adds, at its front
_SPEED = 1.5  # m/s on each axis: of a UE that is new, and of the change in a sharp turn
_STEADY = 0.1  # s: for about this long an acceleration keeps its direction
_VERTICAL = 0.3  # of the level acceleration and speed
_TURNS_PER_SECOND, _JUMP = 0.3, 1e-3  # the rate of sharp turns, and the chance of being carried off in a step
_SLIP = 1e-4  # the chance, at each step, that the true cycle is not in the bank
_PERSISTENT = 0.75  # where clutter rules, its errors outlast about four steps, so each step counts a quarter
_TURNS = 2  # tried on each side of the nearest
_FREE_PHASE = 1e4  # rad²: φ before any stripe has set it
_LOCKED = 2.0  # rad²: a prediction this sure has one cycle, and its "blocked" child is pooled with it


@dataclass(kw_only=True)
class Tracks(Batch):
    belief: Mixture
    pruned: Tensor  # [U]: the share of the mass that the last update dropped
    signature: Tensor  # [U, ·]: of the first snapshot at the present spot
    repeats: Tensor  # [U]: how many snapshots it has had there


def worth(repeats: Tensor, shared: Tensor) -> Tensor:
    """How many independent snapshots n repeats are worth if their errors correlate by ρ: n / (1 + (n − 1) ρ)."""
    return repeats / (1 + (repeats - 1).clamp_min(0) * shared)


class Bank:
    """`box` [2, D] m is where UEs may be, `size` the number of filters, and `coherent` whether phases are used."""

    def __init__(self, box: Tensor, wavenumber: float, acceleration: float, size: int, coherent: bool) -> None:
        self.box, self.wavenumber, self.size, self.coherent = box, wavenumber, size, coherent
        self.axes = box.shape[1]
        self.volume = (box[1] - box[0]).prod()
        self.agility = box.new_tensor([1, 1, _VERTICAL**2][: self.axes])
        self.noise_density = acceleration**2 * _STEADY * self.agility  # m²/s³
        self.speed = torch.cat([0 * self.agility, _SPEED**2 * self.agility]).diag()
        self.anywhere = self.speed + torch.cat([(box[1] - box[0]).square() / 6, 0 * self.agility]).diag()
        self.slip = torch.cat([(2 * math.pi / wavenumber) ** 2 * self.agility**0, 0 * self.agility]).diag()

    def new(self, count: int, signature: int) -> Tracks:
        belief = self._anywhere(count, self.size)
        belief.log_weight[:, 1:] = NEVER
        zeros = self.box.new_zeros(count)
        return Tracks(belief=belief, pruned=zeros, signature=self.box.new_zeros(count, signature), repeats=zeros)

    def _anywhere(self, count: int, size: int) -> Mixture:
        return Mixture(
            mean=torch.nn.functional.pad(self.box.mean(0), (0, self.axes)).repeat(count, size, 1),
            covariance=self.anywhere.repeat(count, size, 1, 1),
            log_weight=self.box.new_zeros(count, size),
        )

    def predict(self, tracks: Tracks, interval: Tensor) -> Mixture:
        """The belief after `interval` [U] s, led by what may have gone wrong: a slipped cycle, a sharp turn, a jump."""
        belief, seconds = tracks.belief, interval[:, None].abs()
        best, whole = belief.components(slice(1)), belief.components(slice(self.size)).collapsed()
        slipped = replace(
            whole, covariance=whole.covariance + self.slip, log_weight=(_SLIP + tracks.pruned[:, None]).log()
        )
        turned = replace(
            best,
            covariance=best.covariance + self.speed,
            log_weight=(_TURNS_PER_SECOND * seconds).clamp(1e-9, 0.5).log(),
        )
        moved = self._advance(slipped.beside(turned, belief), interval)
        jumped = replace(self._anywhere(len(tracks), 1), log_weight=torch.full_like(seconds, math.log(_JUMP)))
        # After a long gap the UE is anywhere, but no further than that.
        lost = moved.variance[..., : self.axes].sum(-1) > self.anywhere.diagonal()[: self.axes].sum()
        moved.mean = torch.where(lost[..., None], jumped.mean, moved.mean)
        moved.covariance = torch.where(lost[..., None, None], jumped.covariance, moved.covariance)
        return jumped.beside(moved)

    def _advance(self, belief: Mixture, interval: Tensor) -> Mixture:
        """x ← F x and P ← F P Fᵀ + Q, with F = [[1, t], [0, 1]] and Q = q [[|t|³/3, t|t|/2], [t|t|/2, |t|]]."""
        axes, t = self.axes, interval.clamp(-1e3, 1e3)[:, None, None]
        mean, covariance = belief.mean.clone(), belief.covariance.clone()
        mean[..., :axes] += t * mean[..., axes:]
        covariance[..., :axes, :] += t[..., None] * covariance[..., axes:, :]
        covariance[..., :axes] += t[..., None] * covariance[..., axes:]
        q = self.noise_density.diag() * t.abs()
        noise = torch.cat([torch.cat([q * t.square() / 3, q * t / 2], -1), torch.cat([q * t / 2, q], -1)], -2)
        return Mixture(mean=mean, covariance=covariance + noise[:, None], log_weight=belief.log_weight)

    def update(self, tracks: Tracks, predicted: Mixture, seen: Measurement) -> Tracks:
        belief, parent, pruned = self._use_places(predicted, seen)
        if self.coherent:
            belief, parent, pruned = self._use_phases(belief, parent, pruned, seen)
        again = seen.repeats(tracks.signature, self.wavenumber) & (tracks.repeats > 0)
        repeats = tracks.repeats * again + 1
        news = worth(repeats, seen.repeat) - worth(repeats - 1, seen.repeat)
        news = news * (1 - _PERSISTENT * seen.repeat.square())
        log_weight = _discounted(predicted.log_weight, belief.log_weight, parent % predicted.mean.shape[1], news)
        log_weight, order = log_weight.log_softmax(1).clamp_min(NEVER).sort(descending=True)
        return Tracks(
            belief=replace(belief.components(order), log_weight=log_weight).merged(),
            pruned=pruned.clamp_max(1) * news,
            signature=torch.where(again[:, None], tracks.signature, seen.signature(self.wavenumber)),
            repeats=repeats,
        )

    def _use_places(self, belief: Mixture, seen: Measurement) -> tuple[Mixture, Tensor, Tensor]:
        """Each filter has a child for each of the C places, and one for which the snapshot is an outlier.

        Also returns each child's parent, plus the number of parents for an outlier; and the share pruned.
        """
        axes, (parents, places) = self.axes, (belief.mean.shape[1], seen.place.shape[1])
        miss = seen.place[:, None] - belief.mean[:, :, None, :axes]
        inverse, determinant = _inverse(belief.covariance[:, :, None, :axes, :axes] + seen.covariance[:, None])
        square, tails = (miss[..., None] * inverse * miss[..., None, :]).sum((-2, -1)), seen.tails[:, None, None]
        density = (
            seen.chance.log()[:, None] - student(square, tails, axes) - ((2 * math.pi) ** axes * determinant).log() / 2
        )
        outlier = ((1 - seen.chance.sum(-1)) / self.volume).log()[:, None, None].expand(-1, parents, 1)
        log_weight, parent, place, pruned = self._heaviest(
            belief.log_weight[..., None] + torch.cat([density, outlier], -1)
        )

        child, used, place = belief.components(parent), place < places, place.clamp_max(places - 1)
        rows = torch.arange(len(place), device=place.device)[:, None]
        # Student's t as a Gaussian whose variance grows with the surprise.
        scale = ((tails + square) / (tails + axes)).clamp_min(1)[rows, parent, place]
        spread = child.covariance[..., :axes, :axes] + seen.covariance[rows, place] * scale[..., None, None]
        kalman = (child.covariance[..., :axes] @ _inverse(spread)[0]).nan_to_num(0, 0, 0) * used[..., None, None]
        covariance = child.covariance - kalman @ child.covariance[..., :axes, :]
        updated = Mixture(
            mean=child.mean + (kalman * miss[rows, parent, place][..., None, :]).sum(-1),
            covariance=(covariance + covariance.mT) / 2,  # rounding would grow in the other half, step by step
            log_weight=log_weight,
        )
        return updated, parent + parents * ~used, pruned

    def _heaviest(self, log_weight: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Of children [U, H, branches]: the heaviest ones' log-weights, parents and branches, and the share pruned."""
        flat = log_weight.flatten(1).nan_to_num(NEVER, NEVER, NEVER)
        top, chosen = flat.topk(self.size, sorted=False)
        share = (flat - top.amax(1, keepdim=True)).clamp_min_(-60).exp_()  # exp is slow where it underflows
        pruned = 1 - share.gather(1, chosen).sum(1) / share.sum(1)
        return top, chosen // log_weight.shape[2], chosen % log_weight.shape[2], pruned.clamp_min(0)

    def _use_phases(
        self, belief: Mixture, parent: Tensor, pruned: Tensor, seen: Measurement
    ) -> tuple[Mixture, Tensor, Tensor]:
        """One stripe after another, the surest first."""
        pad = torch.nn.functional.pad
        belief = replace(belief, mean=pad(belief.mean, (0, 1)), covariance=pad(belief.covariance, (0, 1, 0, 1)))
        belief.covariance[..., -1, -1] = _FREE_PHASE
        order = (seen.variance + 1 - seen.line_of_sight).argsort()
        names = ("offset", "distance", "phase", "drift", "variance", "line_of_sight")
        rows = torch.arange(len(order), device=order.device)[:, None]
        seen = replace(seen, **{name: getattr(seen, name)[rows, order] for name in names})
        for stripe in range(order.shape[1]):
            clear = seen.line_of_sight[:, stripe, None] * (parent < self.size + BIRTHS)
            belief, chosen, dropped = self._use_phase(belief, seen, stripe, clear)
            parent, pruned = parent.gather(1, chosen), pruned + dropped
        return replace(belief, mean=belief.mean[..., :-1], covariance=belief.covariance[..., :-1, :-1]), parent, pruned

    def _use_phase(
        self, belief: Mixture, seen: Measurement, stripe: int, clear: Tensor
    ) -> tuple[Mixture, Tensor, Tensor]:
        """The scalar measurement phase(position) − φ = 2π · integer, which is uniform unless the stripe is `clear`."""
        axes, noise = self.axes, seen.variance[:, stripe, None]
        phase, slope = (
            v[:, :, 0] for v in seen.phase_at(belief.mean[..., :axes], self.wavenumber, slice(stripe, stripe + 1))
        )
        cross = (belief.covariance[..., :axes, :] * slope[..., None]).sum(-2) - belief.covariance[..., -1, :]  # P hᵀ
        predicted = (cross[..., :axes] * slope).sum(-1) - cross[..., -1]
        variance, free = predicted + noise, belief.covariance[..., -1, -1] > _FREE_PHASE / 2
        turns = torch.arange(-_TURNS, _TURNS + 1, dtype=phase.dtype, device=phase.device)
        innovation = wrap(belief.mean[..., -1] - phase)[..., None] + 2 * math.pi * turns
        density = (innovation.square() / (-2 * variance[..., None])).clamp_min(-50).exp() * (
            2 * math.pi / variance
        ).sqrt()[..., None]
        # What the listed turns do not cover stays with the child that ignores the phase.
        covered = torch.erf(math.pi * (2 * _TURNS + 1) / (2 * variance).sqrt())
        density = clear[..., None] * torch.where(free[..., None], (turns == 0).double(), density)
        ignored = 1 - clear * torch.where(free, 1, covered)
        # A locked filter has one child, with the mean and the variance of all its branches.
        locked, total = predicted < _LOCKED, density.sum(-1) + ignored
        weights = torch.where(
            locked[..., None],
            total[..., None] * torch.nn.functional.pad(turns == 0, (0, 1)),
            torch.cat([density, ignored[..., None]], -1),
        )
        log_weight, parent, branch, pruned = self._heaviest(belief.log_weight[..., None] + weights.log())

        share = density / total[..., None]
        mean = (share * innovation).sum(-1)
        shrink = share.sum(-1) * variance - (share * innovation.square()).sum(-1) + mean.square()
        rows, used = torch.arange(len(parent), device=parent.device)[:, None], branch < len(turns)
        mean, shrink, variance, locked = torch.stack([mean, shrink, variance, locked], -1)[rows, parent].unbind(-1)
        step = torch.where(locked > 0, mean, innovation[rows, parent, branch.clamp_max(2 * _TURNS)] * used)
        shrink = torch.where(locked > 0, shrink, variance * used)
        child, kalman = belief.components(parent), cross[rows, parent] / variance[..., None]
        updated = Mixture(
            mean=torch.addcmul(child.mean, kalman, step[..., None]),
            covariance=torch.addcmul(child.covariance, kalman[..., None], (kalman * -shrink[..., None])[..., None, :]),
            log_weight=log_weight,
        )
        return updated, parent, pruned


def _discounted(before: Tensor, after: Tensor, parent: Tensor, news: Tensor) -> Tensor:
    """The children's log-weights, with each parent's likelihood raised to the power `news` [U].

    A snapshot that only repeats the last one is no news. Nor can the UE have turned, jumped or slipped in it.
    """
    top = after.amax(1, keepdim=True)
    family = torch.zeros_like(before).scatter_add_(1, parent, (after - top).clamp_min(-600).exp()).log() + top
    change = (news[:, None] - 1) * (family - before)
    change[:, :BIRTHS] += news[:, None].clamp_min(1e-12).log()
    return after + change.gather(1, parent).nan_to_num(0, 0, 0).masked_fill(after < NEVER / 2, 0)


def _inverse(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """And the determinant, of symmetric 2 × 2 or 3 × 3 matrices. By cofactors: LAPACK takes a microsecond for each."""
    if matrix.shape[-1] == 2:
        a, b, _, d = matrix.flatten(-2).unbind(-1)
        cofactors = torch.stack([d, -b, -b, a], -1).view_as(matrix)
    else:
        cofactors = torch.linalg.cross(matrix.roll(-1, -2), matrix.roll(-2, -2))
    determinant = (matrix[..., 0, :] * cofactors[..., 0, :]).sum(-1)
    return cofactors / determinant[..., None, None], determinant
