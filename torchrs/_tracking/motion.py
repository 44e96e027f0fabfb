"""How a UE moves between snapshots: white acceleration, and the rare events that each give birth to a filter."""

import torch
from torch import Tensor

from torchrs._positioning.mixture import Mixture
from torchrs._tracking.state import State

BIRTHS, RESTARTS = 4, 2  # filters that a prediction puts at its front, and how many of them start afresh
_LEADING = 8  # filters that say where to read the next snapshot
_SPEED = 1.5  # m/s on each axis: of a UE that is new, and of the change in a sharp turn
_STEADY = 0.1  # s: for about this long a walker's acceleration keeps its direction
_LONGEST = 1e3  # s: after this a UE is anywhere, so a longer gap changes nothing
# Events a second. A walker turns every few seconds. The others are as rare as still lets a few snapshots reveal them.
_JUMPS, _SLIPS, _TURNS, RELOCKS = 0.05, 0.005, 0.3, 0.02
_MOST_RELOCKS = 0.05  # the chance in a pause, however long


class Motion:
    def __init__(self, state: State, acceleration: float) -> None:
        self.state, box = state, state.box
        agility = torch.ones_like(box[0])  # a hand bobs as briskly as a walker swerves
        self.noise_density = (acceleration**2 * _STEADY * agility).diag()  # q, m²/s³
        # s: in a longer gap a UE can stray by two wavelengths, so that a neighbour cannot tell its cycle.
        self.reach = (4 * state.wavelength / acceleration) ** 0.5
        self.turn = self._diagonal(state.velocity, _SPEED**2 * agility)
        self.slip = self._diagonal(state.position, state.wavelength**2)
        self.relock = self._diagonal(state.phases, state.free)
        self.region = self._diagonal(state.position, (box[1] - box[0]).square() / 6)
        self.site = self._diagonal(state.phases, state.phase_variance)
        # Q / |t| as a polynomial in t.
        q, drift = self.noise_density.diagonal(), state.tolerance.stripe_phase_drift_rad**2
        across = self._diagonal(state.position, q / 2).roll(state.axes, 1)
        self.noise = (
            self._diagonal(state.velocity, q) + self._diagonal(state.phases, drift),
            across + across.T,
            self._diagonal(state.position, q / 3),
        )

    def _diagonal(self, columns: slice, variance: Tensor | float) -> Tensor:
        diagonal = self.state.box.new_zeros(self.state.size)
        diagonal[columns] = variance
        return diagonal.diag()

    def anywhere(self, count: int) -> Mixture:
        """One filter for each of `count` UEs that knows only the scene."""
        box = self.state.box
        return Mixture(
            mean=torch.nn.functional.pad(box.mean(0), (0, self.state.size - self.state.axes)).repeat(count, 1, 1),
            covariance=(self.region + self.turn + self.site).repeat(count, 1, 1, 1),
            log_weight=box.new_zeros(count, 1),
        )

    def predict(self, belief: Mixture, interval: Tensor, pruned: Tensor, independence: Tensor) -> Mixture:
        """The belief after `interval` [U] s, led by the births. The mass `pruned` [U] returns as a slipped cycle.

        A snapshot with little `independence` [U] of the last one cannot show a slip either.
        """
        state, seconds = self.state, interval[:, None].abs()
        best = belief.components(slice(1))

        def born(parent: Mixture, added: Tensor, chance: Tensor) -> Mixture:
            return Mixture(
                mean=parent.mean, covariance=parent.covariance + added, log_weight=chance.clamp(1e-9, 0.5).log()
            )

        whole = belief.marginal(state.motion).collapsed().padded(state.size)
        relock = (RELOCKS * seconds).clamp_max(_MOST_RELOCKS * state.learns_phases)
        moving = born(whole, self.slip + self.site, _SLIPS * seconds * independence[:, None] + pruned[:, None]).beside(
            born(best, self.turn, _TURNS * seconds),
            born(best, self.relock, relock),
            belief,
        )
        moved, anywhere = self.advance(moving, interval), self.anywhere(len(belief))
        # After a long gap the UE is anywhere, but no further than that.
        lost = moved.variance[..., state.position].sum(-1) > self.region.trace()
        moved.mean = torch.where(lost[..., None], anywhere.mean, moved.mean)
        moved.covariance = torch.where(lost[..., None, None], anywhere.covariance, moved.covariance)
        return born(anywhere, 0 * self.slip, _JUMPS * seconds).beside(moved)

    def expected(self, belief: Mixture, interval: Tensor) -> tuple[Tensor, Tensor]:
        """The position [U, D] m after `interval` [U] s, and its standard deviations, from the heaviest filters."""
        p, v, t = self.state.position, self.state.velocity, interval.clamp_max(_LONGEST)[:, None]
        one = belief.components(slice(_LEADING)).marginal(self.state.motion).collapsed()
        mean, variance, across = one.mean[:, 0], one.variance[:, 0], one.covariance[:, 0, p, v].diagonal(0, 1, 2)
        variance = variance[:, p] + 2 * t * across + t**2 * variance[:, v] + t**3 / 3 * self.noise_density.diagonal()
        return mean[:, p] + t * mean[:, v], variance.sqrt()

    def with_surprise(self, locked: Mixture) -> Mixture:
        """A locked UE's one filter over the motion, and a second for the rare step in which it slips or turns."""
        wider = (self.slip + self.turn)[self.state.motion, self.state.motion]
        rare = torch.full_like(locked.log_weight, _SLIPS * _STEADY).log()
        return locked.beside(Mixture(mean=locked.mean, covariance=locked.covariance + wider, log_weight=rare))

    def advance(self, belief: Mixture, interval: Tensor) -> Mixture:
        """x ← F x and P ← F P Fᵀ + Q, with F = [[1, t], [0, 1]] and Q = q [[|t|³/3, t|t|/2], [t|t|/2, |t|]].

        Each stripe's phase takes a step of its random walk. It overwrites `belief`.
        """
        state, t = self.state, interval.clamp(-_LONGEST, _LONGEST)[:, None, None]
        belief = state.as_arriving(belief, -1) if state.learns_phases else belief
        p, v, mean, covariance = state.position, state.velocity, belief.mean, belief.covariance
        mean[..., p].addcmul_(t, mean[..., v])
        t = t[..., None]
        covariance[..., p, :].addcmul_(t, covariance[..., v, :])
        covariance[..., p].addcmul_(t, covariance[..., v])
        constant, linear, square = self.noise
        covariance.addcmul_(t.abs(), torch.addcmul(constant, t, torch.addcmul(linear, t, square)))
        return state.as_arriving(belief) if state.learns_phases else belief
