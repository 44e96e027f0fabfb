"""Errors that last: each is a Gauss-Markov state over the distance that the UE travels.

    b ← ρ b + N(0, (1 − ρ²) Σ),    ρ = exp(−travel / L)

So a UE that stands still keeps its multipath, however many snapshots it sends. `benchmarks/lasting.py` measures L.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import Batch
from torchrs._positioning.evidence import Evidence
from torchrs._positioning.likelihood import student_weight
from torchrs._positioning.mixture import Mixture
from torchrs._tracking.state import State

# L in wavelengths. Dense multipath comes from all sides, and a wall's echo from one.
_DENSE_LENGTH = 0.05
_ECHO_LENGTH = 0.4
# m. In furnished rooms the errors correlate by 0.4 over the first, and by 0.2 over the second.
CLUTTER_LENGTH = 0.2
INDEPENDENT_LENGTH = 0.6
_FAST = 0.3  # of the clutter's variance counts as noise besides, for the part that fades within a wavelength
_BENT = 3.0  # clutter bends a float solution by this many times the variance that its residual suggests
_SITE_LENGTH = 2.0  # m: over a typical range the rays turn, and a misplaced stripe shows another error
_UNSEEN_ECHO = 0.05  # rad: what a scatterer too weak to be fitted does to a phase
_MOST = 0.5  # rad²: a larger error wraps, and is no longer Gaussian
_UNTOLD = 0.95  # of a float solution's variance is multipath, where there are no phases to tell by
_TAILS = 4.0  # Student's: an error far beyond its usual size, such as a blocked path's, is slower to fade
_RISE_TIME = 0.5  # s for which an error must look larger than it was before it is taken to last
_SETTLING = 0.2  # s over which a velocity's error moves a UE that stands still


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


# The kinds of a snapshot's errors: noise; the scene's dense multipath; echoes of its walls and of weak scatterers;
# multipath that the scene leaves out; and the site's tolerance, without the part that `State.phases` holds.
_NOISE, _DENSE, _ECHOES, _CLUTTER, _SITE = range(5)


@dataclass(kw_only=True)
class Budget(Batch):
    """A snapshot's errors, on the D axes of its float solution and then on its N phases."""

    covariance: Tensor  # [B, kinds, D + N, D + N]
    stays: Tensor  # [B, N]: the share of each phase's variance, without the site's, that is echoes and clutter
    clutter: Tensor  # [B]: the clutter's share in the float solution, likewise
    fresh: Tensor  # [B]: the share that is new at each step, in the float solution, or in all if that is less
    guessed: Tensor  # [B]: the share of the lasting errors that is echoes and clutter; in the phases, if there are any

    @classmethod
    def of(cls, covariance: Tensor, axes: int) -> "Budget":
        noise, dense, echoes, clutter, site = diagonal(covariance).unbind(1)
        fresh = noise + dense
        multipath = echoes + clutter
        own = fresh + multipath + 1e-30
        share = fresh / (own + site)
        guessed = multipath / (multipath + dense + site + 1e-30)
        return cls(
            covariance=covariance,
            stays=(multipath / own)[:, axes:],
            clutter=clutter[:, 0] / own[:, 0],
            fresh=torch.minimum(share[:, :axes].mean(-1), share.mean(-1)),
            guessed=guessed[:, axes * (guessed.shape[1] > axes) :].mean(-1),
        )


@dataclass(kw_only=True)
class Look(Batch):
    """How much each UE's last snapshot added to the ones before. Each field is [U]."""

    seconds: Tensor  # since the one before
    moved: Tensor  # m since then, with what may have passed unseen
    travelled: Tensor  # m since the track began
    alone: Tensor  # true if the one before is too long ago to tell the cycle
    signal: Tensor  # the chance that it held a signal at all
    clutter: Tensor  # ρ, the share of its error that lasts, if it resolves a cycle by itself
    worth: Tensor  # the share of that error that was new
    guessed: Tensor  # the share of the lasting errors whose size the scene does not give
    unverified: Tensor  # the mean of `Evidence.unverified` over the present multipath

    @classmethod
    def first(cls, zeros: Tensor) -> "Look":
        fields = {name: zeros.clone() for name in cls.__dataclass_fields__}
        return cls(**fields | {"alone": zeros == 0, "unverified": zeros + 1})


def budget(state: State, evidence: Evidence) -> Budget:
    clear = evidence.line_of_sight
    thermal = evidence.thermal_variance
    multipath = evidence.multipath_variance + thermal.clamp_max(_UNSEEN_ECHO**2)
    cluttered = (evidence.variance - state.site_variance - thermal).clamp_min(0) / multipath
    noise = diagonal(evidence.phase_covariance) - evidence.multipath_variance - state.site_variance
    noise = noise.clamp_min(0) * (1 + 2 * thermal.clamp_max(1))  # a weak gain's power is overrated by the noise in it

    # The float solution's error divides as the phases' do.
    weight = clear / clear.sum(-1, keepdim=True).clamp_min(1e-3)
    share, slow = (torch.stack([multipath / (multipath + noise), cluttered]) * weight).sum(-1)
    untold = 1 - weight.sum(-1)
    share = share + _UNTOLD * untold
    slow = slow + untold
    dense = (1 - share) * state.dense_share
    slowly = share * slow
    bent = 1 + (_BENT - 1) * evidence.unverified
    shares = torch.stack([1 - share - dense, dense, share - slowly, bent * slowly], 1)
    own = (evidence.modes.covariance[:, :1] - evidence.site_covariance[:, None]) * shares[..., None, None]

    lasting = multipath.clamp_max(_MOST)
    dense = (noise * state.dense_share).clamp_max(_MOST)
    # A declared phase tolerance may be jitter as well as a bias.
    noise = noise - dense + multipath - lasting + state.tolerance.stripe_phase_rad**2
    clutter = lasting * cluttered
    site = torch.full_like(noise, state.placement_variance)
    phases = torch.stack([noise, dense, lasting - clutter, clutter, site], 1)[..., : state.stripes]
    covariance = pad(phases, (state.axes, 0)).diag_embed()
    position = torch.cat([own, evidence.site_covariance[:, None]], 1)
    covariance[..., : state.axes, : state.axes] = position.nan_to_num(0, 0, 0)  # a fit that failed has none
    return Budget.of(covariance, state.axes)


def travel(state: State, belief: Mixture, slack: Tensor, interval: Tensor) -> tuple[Tensor, Tensor]:
    """The metres [U] that the likeliest filter moves in `interval` s, and the `slack` [U, D] that it leaves.

    A still UE's velocity is noise about zero. So, as in a backlash, the sum of its moves counts only past a radius.
    """
    slack = slack + belief.mean[:, 0, state.velocity] * interval.nan_to_num(0, 0, 0)[:, None]
    radius = state.wavelength / 8 + 2 * _SETTLING * belief.variance[:, 0, state.velocity].mean(-1).sqrt()
    length = slack.norm(dim=-1).clamp_min(1e-12)
    return (length - radius).clamp_min(0), slack * (radius / length).clamp_max(1)[:, None]


def lengths_of(state: State) -> Tensor:
    """L in metres, for each kind of error but the noise."""
    wavelength = state.wavelength
    return state.box.new_tensor([_DENSE_LENGTH * wavelength, _ECHO_LENGTH * wavelength, CLUTTER_LENGTH, _SITE_LENGTH])


def age(
    state: State, belief: Mixture, errors: Budget, level: Tensor, spans: Tensor, interval: Tensor, restarts: int
) -> tuple[Tensor, Tensor]:
    """Take the Gauss-Markov step for `spans` [U, 4], the travel over each L, in place.

    `level` [U, D + N] is the states' variance a priori. The first `restarts` filters draw their errors afresh.
    Returns the new level, and the snapshot's noise [U, D + N, D + N]: all that the states do not hold.
    """
    kinds = errors.covariance[:, _DENSE:]
    faded = -(-2 * spans).expm1()
    whole = kinds.sum(1)
    renewed = (kinds * faded[..., None, None]).sum(1)
    kept = (1 - diagonal(renewed) / (diagonal(whole) + 1e-30)).clamp(0, 1)  # ρ²
    level = kept * level + diagonal(renewed)
    excess = (diagonal(whole) - level).clamp_min(0)
    risen = excess * -(-interval.abs() / _RISE_TIME).expm1()[:, None]
    surprise = (belief.variance[..., state.lasting] - level[:, None]).clamp_min(0)
    square = (belief.mean[..., state.lasting].square() + surprise) / level[:, None].clamp_min(1e-30)
    rho = kept.clamp_min(1e-300)[:, None] ** (student_weight(square, _TAILS).clamp_max(1) / 2)
    if restarts:
        rho[:, :restarts] = 0
    rows = belief.covariance[..., state.lasting, :]
    belief.mean[..., state.lasting].mul_(rho)
    rows.mul_(rho[..., None])
    belief.covariance[..., state.lasting].mul_(rho[..., None, :])
    rows[:, restarts:, :, state.lasting].add_((renewed + risen.diag_embed())[:, None])
    if restarts:
        rows[:, :restarts, :, state.lasting] = whole[:, None]
    noise = torch.add(errors.covariance[:, _NOISE], errors.covariance[:, _CLUTTER], alpha=_FAST)
    return level + risen, noise + (excess - risen).diag_embed()
