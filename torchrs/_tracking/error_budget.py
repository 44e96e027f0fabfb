"""A snapshot's error budget: its covariance as a sum of five kinds of error, which differ in how long they last.

    kind       what it is                                                    it is new after
    noise      thermal noise                                                 one snapshot
    dense      the dense multipath that the scene gives                      a fraction of a wavelength
    echoes     the scene's walls, and scatterers too weak to be fitted       half a wavelength
    clutter    multipath that the scene leaves out, as from furniture        decimetres
    site       the stripes' misplacement, within the scene's tolerance       metres

The evidence says how each phase's variance divides. The float solution comes from the same lines of sight, so its
covariance is taken to divide as the phases' variances do on average. `biases` turns the kinds into filter states.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import Batch
from torchrs._positioning.evidence import Evidence
from torchrs._tracking.state import StateLayout

NOISE, DENSE, ECHOES, CLUTTER, SITE = range(5)  # the kinds' numbers

# These are chosen. `benchmarks/tracking.py` measures whether the tracks' confidence and covariance hold with them.
_WEAK_ECHO_STD = 0.05  # rad: what a scatterer too weak to be fitted does to a phase
_CLUTTER_FACTOR = 3.0  # clutter bends a float solution by this many times the variance that its residual suggests
_MOST_BIAS_VARIANCE = 0.5  # rad²: a larger error wraps, and is no longer Gaussian. The rest counts as noise.
_MULTIPATH_WITHOUT_PHASES = 0.95  # its share of a float solution's variance, where there are no phases to tell by


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


@dataclass(kw_only=True)
class ErrorBudget(Batch):
    """A snapshot's errors, on the D axes of its float solution and then on its N phases."""

    covariance: Tensor  # [B, kinds, D + N, D + N], in m² and rad²
    multipath_share: Tensor  # [B, N]: (echoes + clutter) / all kinds but the site's, in each phase
    clutter_share: Tensor  # [B]: clutter / all kinds but the site's, in the float solution
    # [B]: (noise + dense) / all kinds. It is the mean over the D axes, or over all D + N errors if that is less.
    fresh_share: Tensor
    # [B]: (echoes + clutter) / all kinds but the noise, the share of the biases whose size no scene gives. It is the
    # mean over the phases, or without phases over the D axes.
    guessed_share: Tensor

    @classmethod
    def of(cls, state: StateLayout, evidence: Evidence) -> "ErrorBudget":
        """The budget of the evidence, for the phases that the state holds."""
        phases = _PhaseErrors.of(state, evidence)
        covariance = pad(_phase_budget(state, phases), (state.axes, 0)).diag_embed()
        covariance[..., : state.axes, : state.axes] = _float_budget(state, evidence, phases)
        return cls._with_shares(covariance, state.axes)

    @classmethod
    def _with_shares(cls, covariance: Tensor, axes: int) -> "ErrorBudget":
        """The budget with this `covariance`, and the shares that follow from it."""
        noise, dense, echoes, clutter, site = diagonal(covariance).unbind(1)
        fresh = noise + dense
        multipath = echoes + clutter
        without_site = fresh + multipath + 1e-30
        fresh_share = fresh / (without_site + site)
        guessed_share = multipath / (multipath + dense + site + 1e-30)
        has_phases = guessed_share.shape[1] > axes
        return cls(
            covariance=covariance,
            multipath_share=(multipath / without_site)[:, axes:],
            clutter_share=clutter[:, 0] / without_site[:, 0],
            fresh_share=torch.minimum(fresh_share[:, :axes].mean(-1), fresh_share.mean(-1)),
            guessed_share=(guessed_share[:, axes:] if has_phases else guessed_share).mean(-1),
        )


@dataclass
class _PhaseErrors:
    """Each phase's variance [B, P] in rad², as the evidence divides it."""

    fresh: Tensor  # of noise and of the scene's dense multipath
    multipath: Tensor  # of echoes and clutter
    clutter_share: Tensor  # the share of clutter in `multipath`

    @classmethod
    def of(cls, state: StateLayout, evidence: Evidence) -> "_PhaseErrors":
        """The parts of the evidence's phase variances, without the `site_variance` from the scene's tolerance.

        The evidence's `thermal_variance` is 1 / (2 SNR), without clutter. Its `variance` has clutter in it, so clutter
        is what that holds beyond the thermal part and the site's. Its `multipath_variance` is what stays while the UE
        does, and to that comes a weak echo, no stronger than the noise that hides it. The rest of the whole variance,
        the diagonal of `phase_covariance`, is fresh.
        """
        thermal = evidence.thermal_variance
        multipath = evidence.multipath_variance + thermal.clamp_max(_WEAK_ECHO_STD**2)
        clutter = (evidence.variance - state.site_variance - thermal).clamp_min(0)
        fresh = (diagonal(evidence.phase_covariance) - evidence.multipath_variance - state.site_variance).clamp_min(0)
        # A weak gain's power is overrated by the noise in it, by the factor 1 + 1 / SNR.
        return cls(fresh * (1 + 2 * thermal.clamp_max(1)), multipath, clutter / multipath)


def _phase_budget(state: StateLayout, phases: _PhaseErrors) -> Tensor:
    """Each kind's variance [B, kinds, N] rad² in the phases.

    The scene's dense multipath has the `dense_share` of the fresh variance. What a bias cannot hold counts as noise.
    The site's kind is only the `placement_variance`, (k σ)² for the tolerance σ of a stripe's position. The rest of the
    `site_variance` belongs to the filter's states for the stripes' own phases. N is P, or 0 if it uses no phases.
    """
    multipath = phases.multipath.clamp_max(_MOST_BIAS_VARIANCE)
    dense = (phases.fresh * state.dense_share).clamp_max(_MOST_BIAS_VARIANCE)
    jitter = state.tolerance.stripe_phase_rad**2  # a declared tolerance may be jitter as well as a bias
    noise = phases.fresh - dense + phases.multipath - multipath + jitter
    clutter = multipath * phases.clutter_share
    site = torch.full_like(noise, state.placement_variance)
    return torch.stack([noise, dense, multipath - clutter, clutter, site], 1)[..., : state.stripes]


def _float_budget(state: StateLayout, evidence: Evidence, phases: _PhaseErrors) -> Tensor:
    """Each kind's covariance [B, kinds, D, D] m² in the float solution, by the clear phases' mean shares.

    The site's covariance is given, and the rest of the float solution's is divided. Where no phase is clear, nearly all
    of it counts as clutter. The clutter's part is then scaled up, as far as the evidence is `unverified`: the
    probability that the echoes are not as the scene predicts.
    """
    weight = evidence.line_of_sight / evidence.line_of_sight.sum(-1, keepdim=True).clamp_min(1e-3)
    shares_by_phase = torch.stack([phases.multipath / (phases.multipath + phases.fresh), phases.clutter_share])
    multipath, clutter_in_multipath = (shares_by_phase * weight).sum(-1)
    without_phases = 1 - weight.sum(-1)  # 1 where no phase is clear, and else 0
    multipath = multipath + _MULTIPATH_WITHOUT_PHASES * without_phases
    clutter = multipath * (clutter_in_multipath + without_phases)
    dense = (1 - multipath) * state.dense_share
    clutter_factor = 1 + (_CLUTTER_FACTOR - 1) * evidence.unverified

    shares = torch.stack([1 - multipath - dense, dense, multipath - clutter, clutter_factor * clutter], 1)
    site = evidence.site_covariance[:, None]
    others = (evidence.modes.covariance[:, :1] - site) * shares[..., None, None]
    return torch.cat([others, site], 1).nan_to_num(0, 0, 0)  # a fit that failed has no covariance
