"""How a UE moves between snapshots, and the rare events that each give birth to a filter.

A walker's acceleration holds for a while and then fades (Singer, 1970). A little white acceleration comes on top, and
much in the height, since a hand bobs with each step.
"""

import torch
from torch import Tensor

from torchrs._positioning.mixture import Mixture
from torchrs._tracking.state import State

BIRTHS = 4
RESTARTS = 2  # filters that a prediction puts at its front, and how many of them start afresh
_LEADING = 8  # filters that say where to read the next snapshot
_SPEED = 1.5  # m/s on each axis: of a UE that is new, and of the change in a sharp turn
_HOLDS = 0.7  # s: τ, for about which a walker's acceleration keeps its direction
_BRIEF = (0.004, 0.004, 0.1)  # s: the same on each axis for its jerks and for a hand's bobbing, which count as white
_LONGEST = 1e3  # s: after this a UE is anywhere, so a longer gap changes nothing
# Events a second. A walker turns every few seconds. The others are as rare as still lets a few snapshots reveal them.
_JUMPS = 0.05
_SLIPS = 0.005
_TURNS = 0.3
RELOCKS = 0.02
_MOST_RELOCKS = 0.05  # the chance in a pause, however long


class Motion:
    """An `acceleration` in m/s² is spread evenly over the three axes."""

    def __init__(self, state: State, acceleration: float) -> None:
        self.state = state
        box = state.box
        q = acceleration**2 * box.new_tensor(_BRIEF[: state.axes])  # m²/s³
        self.wander = q + acceleration**2 / 3 * _HOLDS / 2  # the white acceleration that strays as far within τ
        # s: in a longer gap a UE can stray by two wavelengths, so that a neighbour cannot tell its cycle.
        self.reach = (4 * state.wavelength / acceleration) ** 0.5
        self.swerve = self._diagonal(state.acceleration, acceleration**2 / 3)
        self.turn = self._diagonal(state.velocity, _SPEED**2) + self.swerve
        self.slip = self._diagonal(state.position, state.wavelength**2)
        self.relock = self._diagonal(state.phases, state.free)
        self.region = self._diagonal(state.position, (box[1] - box[0]).square() / 6)
        self.site = self._diagonal(state.phases, state.phase_variance)
        eye = torch.eye(state.size, dtype=box.dtype, device=box.device)
        p = eye[state.position]
        v = eye[state.velocity]
        a = eye[state.acceleration]
        # F and Q are sums of these matrices, each times a function of the interval.
        self.moves = torch.stack([eye, p.T @ v, v.T @ a, p.T @ a, a.T @ a]).flatten(1)
        across = p.T * q @ v
        drift = self._diagonal(state.phases, state.tolerance.stripe_phase_drift_rad**2)
        self.noises = torch.stack([v.T * q @ v + drift, (across + across.T) / 2, p.T * q @ p / 3]).flatten(1)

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
        state = self.state
        seconds = interval[:, None].abs()
        best = belief.components(slice(1))

        def born(parent: Mixture, added: Tensor, chance: Tensor) -> Mixture:
            return Mixture(
                mean=parent.mean, covariance=parent.covariance + added, log_weight=chance.clamp(1e-9, 0.5).log()
            )

        whole = belief.marginal(state.motion).collapsed().padded(state.size)
        relock = (RELOCKS * seconds).clamp_max(_MOST_RELOCKS * state.learns_phases)
        moving = born(
            whole, self.slip + self.site + self.swerve, _SLIPS * seconds * independence[:, None] + pruned[:, None]
        ).beside(
            born(best, self.turn, _TURNS * seconds),
            born(best, self.relock, relock),
            belief,
        )
        moved = self.advance(moving, interval)
        anywhere = self.anywhere(len(belief))
        # After a long gap the UE is anywhere, but no further than that.
        lost = moved.variance[..., state.position].sum(-1) > self.region.trace()
        moved.mean = torch.where(lost[..., None], anywhere.mean, moved.mean)
        moved.covariance = torch.where(lost[..., None, None], anywhere.covariance, moved.covariance)
        return born(anywhere, 0 * self.slip, _JUMPS * seconds).beside(moved)

    def expected(self, belief: Mixture, interval: Tensor) -> tuple[Tensor, Tensor]:
        """The position [U, D] m after `interval` [U] s, and its standard deviations, from the heaviest filters."""
        p = self.state.position
        v = self.state.velocity
        t = interval.clamp_max(_LONGEST)[:, None]
        one = belief.components(slice(_LEADING)).marginal(self.state.motion).collapsed()
        mean = one.mean[:, 0]
        variance = one.variance[:, 0]
        across = one.covariance[:, 0, p, v].diagonal(0, 1, 2)
        variance = variance[:, p] + 2 * t * across + t**2 * variance[:, v] + t**3 / 3 * self.wander
        return mean[:, p] + t * mean[:, v], variance.sqrt()

    def with_slip(self, belief: Mixture, probability: Tensor | float) -> Mixture:
        """A `belief` over the motion with one more filter, for the `probability` [U, 1] of a slip or a turn."""
        whole = belief.collapsed()
        wider = (self.slip + self.turn)[self.state.motion, self.state.motion]
        log_odds = (torch.zeros_like(whole.log_weight) + probability).logit(1e-9)
        slipped = Mixture(mean=whole.mean, covariance=whole.covariance + wider, log_weight=whole.log_weight + log_odds)
        return belief.beside(slipped)

    def advance(self, belief: Mixture, interval: Tensor) -> Mixture:
        """x ← F x and P ← F P Fᵀ + Q, for an `interval` t [U] s of either sign. With ρ = exp(−|t| / τ), on each axis

            F = [[1, t, τ |t − s|], [0, 1, s], [0, 0, ρ]],    s = τ (1 − ρ) sign t

        Q is q [[|t|³/3, t|t|/2], [t|t|/2, |t|]], and a random walk of each stripe's phase. The acceleration is renewed
        by its variance times 2 |t| / τ beforehand, so that a long gap spreads the position too.
        """
        state = self.state
        t = interval.clamp(-_LONGEST, _LONGEST)[:, None]
        belief = state.as_arriving(belief, -1) if state.learns_phases else belief
        span = t.abs()
        faded = -(-t.abs() / _HOLDS).expm1()  # 1 − ρ
        speed = _HOLDS * faded * t.sign()
        shape = (-1, 1, state.size, state.size)
        move = (torch.cat([t**0, t, speed, _HOLDS * (t - speed).abs(), -faded], 1) @ self.moves).view(shape)
        noise = (span * torch.cat([t**0, t, t * t], 1) @ self.noises).view(shape)
        renewed = torch.addcmul(belief.covariance, (2 * span / _HOLDS).clamp_max(1)[..., None, None], self.swerve)
        # One product serves all of a UE's filters: (P Fᵀ)ᵀ Fᵀ is F P Fᵀ.
        half = (renewed.flatten(1, 2) @ move[:, 0].mT).view_as(renewed).mT
        covariance = (half.flatten(1, 2) @ move[:, 0].mT).view_as(renewed) + noise
        belief = Mixture(mean=belief.mean @ move[:, 0].mT, covariance=covariance, log_weight=belief.log_weight)
        return state.as_arriving(belief) if state.learns_phases else belief
