"""Errors that last: each is a Gauss-Markov state over the distance that the UE travels.

    b ← ρ b + N(0, (1 − ρ²) Σ),    ρ = exp(−travel / L)

So a UE that stands still keeps its multipath, however many snapshots it sends. `benchmarks/lasting.py` measures L.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._positioning.evidence import Evidence
from torchrs._positioning.likelihood import student_weight
from torchrs._positioning.mixture import Mixture
from torchrs._tracking.state import State

# L in wavelengths. Dense multipath comes from all sides, and a wall's echo from one.
_DENSE_LENGTH, _ECHO_LENGTH = 0.05, 0.4
# m. In furnished rooms the errors correlate by 0.4 over the first, and by 0.2 over the second.
CLUTTER_LENGTH, INDEPENDENT_LENGTH = 0.2, 0.6
_FAST = 0.3  # of the clutter's variance counts as noise besides, for the part that fades within a wavelength
_BENT = 3.0  # clutter bends a float solution by this many times the variance that its residual suggests
_SITE_LENGTH = 2.0  # m: over a typical range the rays turn, and a misplaced stripe shows another error
_UNSEEN_ECHO = 0.05  # rad: what a scatterer too weak to be fitted does to a phase
_MOST = 0.5  # rad²: a larger error wraps, and is no longer Gaussian
_PEAK_MULTIPATH = 0.95  # of a coherent search's variance, which has no phases to tell by
_TAILS = 4.0  # Student's: an error far beyond its usual size, such as a blocked path's, is slower to fade
_RISE_TIME = 0.5  # s for which an error must look larger than it was before it is taken to last
_SETTLING = 0.2  # s over which a velocity's error moves a UE that stands still


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


@dataclass(kw_only=True)
class Budget(Batch):
    """A snapshot's errors by kind, each [B, D + N, D + N]: for the axes of its float solution, then its phases."""

    noise: Tensor
    dense: Tensor  # the scene's dense multipath
    echoes: Tensor  # of the scene's walls, and of weak scatterers
    clutter: Tensor  # multipath that the scene leaves out
    site: Tensor  # without the part that `State.phases` holds

    def share(self, kind: Tensor) -> Tensor:
        """Its share [B, D + N] of the variance, without the site's."""
        return (diagonal(kind) / diagonal(self.noise + self.dense + self.echoes + self.clutter)).nan_to_num(1)

    @property
    def clutter_share(self) -> Tensor:
        """[B], in the float solution."""
        return self.share(self.clutter)[:, 0]

    def fresh_share(self, axes: int) -> Tensor:
        """The share [B] of the errors that is new at each step: in the float solution, or in all if less."""
        fresh = diagonal(self.noise + self.dense)
        share = (fresh / (fresh + diagonal(self.echoes + self.clutter + self.site))).nan_to_num(0)
        return torch.minimum(share[:, :axes].mean(-1), share.mean(-1))

    def guessed(self, axes: int) -> Tensor:
        """The share [B] of the lasting errors that is echoes and clutter: in the phases, where there are any."""
        own, given = diagonal(self.echoes + self.clutter), diagonal(self.dense + self.site)
        return (own / (own + given)).nan_to_num(1)[:, axes * (own.shape[1] > axes) :].mean(-1)


def budget(state: State, evidence: Evidence) -> Budget:
    clear, thermal = evidence.line_of_sight, evidence.thermal_variance
    multipath = evidence.multipath_variance + thermal.clamp_max(_UNSEEN_ECHO**2)
    cluttered = (evidence.variance - state.site_variance - thermal).clamp_min(0) / multipath
    noise = diagonal(evidence.phase_covariance) - evidence.multipath_variance - state.site_variance
    # A weak gain's power is overrated by the noise in it, and so is all that follows from it.
    weak = thermal.clamp_max(1)
    noise = noise.clamp_min(0) * (1 + 2 * weak)

    def mean(values: Tensor) -> Tensor:
        return ((clear * values).sum(-1) / clear.sum(-1).clamp_min(1e-3))[:, None, None]

    def both(position: Tensor, phases: Tensor) -> Tensor:
        matrix = torch.cat([0 * position[:, 0], phases[:, : state.stripes]], -1).diag_embed()
        matrix[:, : state.axes, : state.axes] = position.nan_to_num(0, 0, 0)
        return matrix

    # The float solution's error divides as the phases' do.
    share, slow = (mean(multipath / (multipath + noise)), mean(cluttered)) if clear.shape[1] else (_PEAK_MULTIPATH, 1)
    own = (evidence.modes.covariance[:, 0] - evidence.site_covariance) * (1 + 4 * mean(weak))
    lasting, dense = multipath.clamp_max(_MOST), (noise * state.dense_share).clamp_max(_MOST)
    # A declared phase tolerance may be jitter as well as a bias.
    noise = noise - dense + multipath - lasting + state.tolerance.stripe_phase_rad**2
    return Budget(
        noise=both(own * (1 - share) * (1 - state.dense_share), noise),
        dense=both(own * (1 - share) * state.dense_share, dense),
        echoes=both(own * share * (1 - slow), lasting * (1 - cluttered)),
        clutter=both(own * share * slow * _BENT, lasting * cluttered),
        site=both(evidence.site_covariance, torch.full_like(noise, state.placement_variance)),
    )


def travel(state: State, belief: Mixture, slack: Tensor, interval: Tensor) -> tuple[Tensor, Tensor]:
    """The metres [U] that the likeliest filter moves in `interval` s, and the `slack` [U, D] that it leaves.

    A still UE's velocity is noise about zero. So, as in a backlash, the sum of its moves counts only past a radius.
    """
    slack = slack + belief.mean[:, 0, state.velocity] * interval.nan_to_num(0, 0, 0)[:, None]
    radius = state.wavelength / 8 + 2 * _SETTLING * belief.variance[:, 0, state.velocity].mean(-1).sqrt()
    length = slack.norm(dim=-1).clamp_min(1e-12)
    return (length - radius).clamp_min(0), slack * (radius / length).clamp_max(1)[:, None]


def age(
    state: State, belief: Mixture, errors: Budget, level: Tensor, moved: Tensor, interval: Tensor, restarts: int
) -> tuple[Tensor, Tensor]:
    """Take the Gauss-Markov step for `moved` [U] m, in place. `level` [U, D + N] is the states' variance a priori.

    Returns the new level, and the snapshot's noise [U, D + N, D + N]: all that the states do not hold.
    """
    lengths = [_DENSE_LENGTH * state.wavelength, _ECHO_LENGTH * state.wavelength, CLUTTER_LENGTH, _SITE_LENGTH]
    kinds = errors.dense, errors.echoes, errors.clutter, errors.site
    whole, distance = kinds[0] + kinds[1] + kinds[2] + kinds[3], -2 * moved[:, None, None]
    renewed = -torch.stack(
        [kind * (distance / length).expm1() for kind, length in zip(kinds, lengths, strict=True)]
    ).sum(0)
    kept = (1 - (diagonal(renewed) / diagonal(whole)).nan_to_num(0, 0, 0)).clamp(0, 1)  # ρ²
    level = kept * level + diagonal(renewed)
    excess = (diagonal(whole) - level).clamp_min(0)
    risen = excess * -(-interval.abs() / _RISE_TIME).expm1()[:, None]
    square = belief.mean[..., state.lasting].square() / level[:, None].clamp_min(1e-30)
    rho = kept.clamp_min(1e-300)[:, None] ** (student_weight(square, _TAILS).clamp_max(1) / 2)
    rho[:, :restarts] = 0
    belief.mean[..., state.lasting] *= rho
    belief.covariance[..., state.lasting, :] *= rho[..., None]
    belief.covariance[..., state.lasting] *= rho[..., None, :]
    belief.covariance[:, :restarts, state.lasting, state.lasting] = whole[:, None]
    belief.covariance[:, restarts:, state.lasting, state.lasting] += (renewed + risen.diag_embed())[:, None]
    return level + risen, errors.noise + _FAST * errors.clutter + (excess - risen).diag_embed()
