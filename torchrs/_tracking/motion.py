"""How a UE moves between snapshots, and the rare events that each give birth to a filter.

A walker's acceleration holds for a while and then fades (Singer, 1970). A little white acceleration comes on top, and
much in the height, since a hand bobs with each step.

A belief is a Gaussian sum of filters over a state of X numbers, the heaviest first. That state holds the position p,
the velocity v, the acceleration, biases, and the stripes' phases θ. A birth is a wider copy of a filter, whose weight
is the probability of its event:

    jump      the UE may be anywhere in the region
    slip      it is about a wavelength off, at another carrier cycle
    turn      its velocity has changed at once
    relock    the stripes' phases are unknown again
"""

import torch
from torch import Tensor

from torchrs._positioning.mixture import Mixture
from torchrs._tracking.state import StateLayout

BIRTHS = 4  # filters that a prediction puts at its front: for a jump, a slip, a sharp turn and a relock
RESTARTS = 2  # the first two of those, which draw their biases afresh
_LEADING = 8  # the heaviest filters, which say where to read the next snapshot. The count is chosen for speed.
_LONGEST_INTERVAL = 1e3  # s, forwards or backwards: after this a UE is anywhere, so a longer gap changes nothing.

# These describe a person who walks. They are chosen, and `benchmarks/tracking.py` measures the tracks that they give.
_SPEED = 1.5  # m/s on each axis: of a UE that is new, and of the change in a sharp turn
_MANOEUVRE_TIME = 0.7  # s: Singer's τ, for about which an acceleration keeps its direction
# s, in x, y and z. Times the squared typical acceleration, each is the spectral density q of the white acceleration.
_JERK_TIMES = (0.004, 0.004, 0.1)
# Events a second. A walker turns every few seconds. The others are as rare as still lets a few snapshots reveal them.
_TURN_RATE = 0.3  # 1/s
_JUMP_RATE = 0.05  # 1/s
_SLIP_RATE = 0.005  # 1/s
RELOCK_RATE = 0.02  # 1/s
_MOST_RELOCK_PROBABILITY = 0.05  # in one pause, however long: stripes seldom restart while their UE is silent


class Motion:
    """The motion model, for a typical `acceleration` in m/s² that is divided evenly among the three axes."""

    def __init__(self, state: StateLayout, acceleration: float) -> None:
        self.state = state
        white_density = acceleration**2 * state.box.new_tensor(_JERK_TIMES[: state.axes])  # q [D] m²/s³
        # [D] m²/s³: the white acceleration under which a UE strays about as far within τ as under the whole model.
        self.equivalent_density = white_density + acceleration**2 / 3 * _MANOEUVRE_TIME / 2
        # s: in a longer gap a UE can stray by a t² / 2 = 2 λ, so that a neighbouring snapshot cannot tell its cycle.
        self.longest_gap = (4 * state.wavelength / acceleration) ** 0.5

        # Covariances [X, X] of the state, for the prior and for each kind of birth. The region's variance is twice the
        # side² / 12 of a uniform position. `state.box` holds the region's two corners. `of_site` is θ's prior, and
        # `free_variance` is so large that a phase is unknown.
        self.of_acceleration = self._diagonal(state.acceleration, acceleration**2 / 3)
        self.of_turn = self._diagonal(state.velocity, _SPEED**2) + self.of_acceleration
        self.of_slip = self._diagonal(state.position, state.wavelength**2)
        self.of_relock = self._diagonal(state.phases, state.free_variance)
        self.of_region = self._diagonal(state.position, (state.box[1] - state.box[0]).square() / 6)
        self.of_site = self._diagonal(state.phases, state.phase_variance)
        self._tabulate_transition(white_density)

    def _tabulate_transition(self, white_density: Tensor) -> None:
        """Keep the matrices of which F and Q in `advance` are sums, each times a function of the interval."""
        state = self.state
        identity = torch.eye(state.size, dtype=state.box.dtype, device=state.box.device)
        p = identity[state.position]  # [D, X]: picks the position from the state
        v = identity[state.velocity]
        a = identity[state.acceleration]
        self.transition_terms = torch.stack([identity, p.T @ v, v.T @ a, p.T @ a, a.T @ a]).flatten(1)

        # The tolerance is the drift in one second, so its square is in rad²/s.
        phase_drift = self._diagonal(state.phases, state.tolerance.stripe_phase_drift_rad**2)
        of_velocity = v.T * white_density @ v + phase_drift
        of_both = p.T * white_density @ v
        of_position = p.T * white_density @ p / 3
        self.noise_terms = torch.stack([of_velocity, (of_both + of_both.T) / 2, of_position]).flatten(1)

    def _diagonal(self, columns: slice, variance: Tensor | float) -> Tensor:
        """The covariance [X, X] with this `variance` in some `columns`, and zeros elsewhere."""
        diagonal = self.state.box.new_zeros(self.state.size)
        diagonal[columns] = variance
        return diagonal.diag()

    def anywhere(self, count: int) -> Mixture:
        """One filter for each of `count` UEs that knows only the scene."""
        box = self.state.box
        return Mixture(
            mean=torch.nn.functional.pad(box.mean(0), (0, self.state.size - self.state.axes)).repeat(count, 1, 1),
            covariance=(self.of_region + self.of_turn + self.of_site).repeat(count, 1, 1, 1),
            log_weight=box.new_zeros(count, 1),
        )

    def predict(self, belief: Mixture, interval: Tensor, pruned: Tensor, independence: Tensor) -> Mixture:
        """The belief after `interval` [U] s, led by the four births. The mass `pruned` [U] returns as a slipped cycle.

        A birth's probability is its rate times the interval. A slip's is also times the `independence` [U], the share
        of an independent snapshot that the last one was worth, since one that repeats old errors cannot show a slip.
        The slip keeps only the motion of all filters together, and the turn and the relock copy the heaviest filter.
        """
        state = self.state
        seconds = interval[:, None].abs()
        best = belief.components(slice(1))
        motion_alone = belief.marginal(state.motion).collapsed().padded(state.size)

        slip_probability = _SLIP_RATE * seconds * independence[:, None] + pruned[:, None]
        relock_probability = (RELOCK_RATE * seconds).clamp_max(_MOST_RELOCK_PROBABILITY if state.learns_phases else 0.0)
        slipped = _born(motion_alone, self.of_slip + self.of_site + self.of_acceleration, slip_probability)
        turning = _born(best, self.of_turn, _TURN_RATE * seconds)
        relocked = _born(best, self.of_relock, relock_probability)
        predicted = self.advance(slipped.beside(turning, relocked, belief), interval)

        # After a long gap the UE is anywhere, but no further than that.
        anywhere = self.anywhere(len(belief))
        is_lost = predicted.variance[..., state.position].sum(-1) > self.of_region.trace()
        predicted.mean = torch.where(is_lost[..., None], anywhere.mean, predicted.mean)
        predicted.covariance = torch.where(is_lost[..., None, None], anywhere.covariance, predicted.covariance)
        jumped = _born(anywhere, 0.0, _JUMP_RATE * seconds)
        return jumped.beside(predicted)

    def expected(self, belief: Mixture, interval: Tensor) -> tuple[Tensor, Tensor]:
        """The position [U, D] m after `interval` t [U] s, and its standard deviations, from the heaviest filters.

            mean = p + t v,    variance = var p + 2 t cov(p, v) + t² var v + q t³ / 3

        Here q is the `equivalent_density`.
        """
        p = self.state.position
        v = self.state.velocity
        t = interval.clamp_max(_LONGEST_INTERVAL)[:, None]
        leading = belief.components(slice(_LEADING)).marginal(self.state.motion).collapsed()
        mean = leading.mean[:, 0]
        variance = leading.variance[:, 0]
        cross = leading.covariance[:, 0, p, v].diagonal(0, 1, 2)
        variance = variance[:, p] + 2 * t * cross + t**2 * variance[:, v] + t**3 / 3 * self.equivalent_density
        return mean[:, p] + t * mean[:, v], variance.sqrt()

    def with_slip(self, belief: Mixture, probability: Tensor | float) -> Mixture:
        """A `belief` over p and v with one more filter, for the `probability` [U, 1] of a slip or a turn.

        That filter is the whole belief as one Gaussian, widened for both events.
        """
        collapsed = belief.collapsed()
        added = (self.of_slip + self.of_turn)[self.state.motion, self.state.motion]
        log_odds = (torch.zeros_like(collapsed.log_weight) + probability).logit(1e-9)
        slipped = Mixture(
            mean=collapsed.mean, covariance=collapsed.covariance + added, log_weight=collapsed.log_weight + log_odds
        )
        return belief.beside(slipped)

    def advance(self, belief: Mixture, interval: Tensor) -> Mixture:
        """x ← F x and P ← F P Fᵀ + Q, for an `interval` t [U] s of either sign. With ρ = exp(−|t| / τ), on each axis

            F = [[1, t, τ |t − s|], [0, 1, s], [0, 0, ρ]],    s = τ (1 − ρ) sign t

        acts on p, v and the acceleration. Q is q [[|t|³/3, t|t|/2], [t|t|/2, |t|]] on p and v, and a random walk of
        each stripe's phase. The acceleration gains its steady variance times min(1, 2 |t| / τ) before F is applied, so
        that a long gap widens the position too.

        Where the filters learn θ, the state holds the arriving phases θ − k r(p), for the wavenumber k and each
        stripe's range r. Only θ stays as the UE moves, so the step is taken on θ.
        """
        state = self.state
        if state.learns_phases:
            belief = state.with_stripe_phases(belief)
        t = interval.clamp(-_LONGEST_INTERVAL, _LONGEST_INTERVAL)[:, None]
        seconds = t.abs()
        faded = -(-seconds / _MANOEUVRE_TIME).expm1()  # 1 − ρ
        s = _MANOEUVRE_TIME * faded * t.sign()
        shape = (-1, 1, state.size, state.size)
        factors = torch.cat([t**0, t, s, _MANOEUVRE_TIME * (t - s).abs(), -faded], 1)
        transposed = (factors @ self.transition_terms).view(shape)[:, 0].mT  # Fᵀ
        noise = (seconds * torch.cat([t**0, t, t * t], 1) @ self.noise_terms).view(shape)  # Q

        renewed_share = (2 * seconds / _MANOEUVRE_TIME).clamp_max(1)[..., None, None]
        covariance = torch.addcmul(belief.covariance, renewed_share, self.of_acceleration)
        # One product serves all of a UE's filters: (P Fᵀ)ᵀ Fᵀ is F P Fᵀ.
        half = (covariance.flatten(1, 2) @ transposed).view_as(covariance).mT
        covariance = (half.flatten(1, 2) @ transposed).view_as(covariance) + noise
        belief = Mixture(mean=belief.mean @ transposed, covariance=covariance, log_weight=belief.log_weight)
        return state.with_arriving_phases(belief) if state.learns_phases else belief


def _born(parent: Mixture, added_covariance: Tensor | float, probability: Tensor) -> Mixture:
    """A wider copy of one filter, for an event with this `probability` [U, 1]. It never outweighs the other filters."""
    log_weight = probability.clamp(1e-9, 0.5).log()
    return Mixture(mean=parent.mean, covariance=parent.covariance + added_covariance, log_weight=log_weight)
