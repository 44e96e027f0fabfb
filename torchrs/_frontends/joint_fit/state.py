"""The joint fit's latest float solution, and the steps that change it: a new fit, and an estimate of dense multipath.

Dense multipath is estimated from what the paths leave, the frame is whitened by it, and the paths are fitted again.
RIMAX (Richter, 2005) alternates between the specular paths and the dense multipath in the same way.

x is a parameter vector, as in `_model/unknowns`, and g a line of sight's fitted gain. A fit is weighed by a noise
level, which divides its squared errors, and so sets how much the priors count.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._base.batch import Batch, rows_where, take
from torchrs._frontends.joint_fit import priors
from torchrs._frontends.joint_fit.cost import JointQuadratic
from torchrs._frontends.joint_fit.fit import free_fit, spectra_at
from torchrs._frontends.joint_fit.minimisation import solve
from torchrs._frontends.joint_fit.problem import Problem
from torchrs._frontends.receiver.band import Band, Frame
from torchrs._frontends.receiver.misfit import FitResidual
from torchrs._model.levenberg import Minimum
from torchrs._model.projection import Projection
from torchrs._model.responses import energy, power, unit_rows

# A refit's effort. Design choices: it may stop early, since the later stages iterate on.
_ITERATIONS = 4  # count
_TOLERANCE = 0.7  # nats
# A fit is repeated if the noise level that it was weighed by exceeds its residual's by this ratio. Design choices: each
# repeat costs a fit, and without it a scatterer may be reported where there is none.
_OVERSTATED_NOISE = 2.0  # ratio
_MOST_REPEATS = 3  # count
# Share of the residual that an untried step is believed to leave at least. A design choice, to keep it positive.
_LEAST_RESIDUAL_SHARE = 0.1


@dataclass(kw_only=True)
class FitResult(Batch):
    """What one minimisation of the noncoherent cost gives."""

    x: Tensor  # [B, X]
    scatterer_count: Tensor  # [B]: how many of the scatterers in `x` exist
    noise: Tensor  # [B]: the level that the fit was weighed by
    residual: Tensor  # [B]: the energy that it leaves in the frame
    stripe_residual: Tensor  # [B, N]: each stripe's, before the last step
    gain_power: Tensor  # [B, N]: |g|² of each line of sight
    gain_precision: Tensor  # [B, N]: the noise level over g's variance


@dataclass(kw_only=True)
class JointState(FitResult):
    """The latest fit of B snapshots, with all that is needed to fit them again."""

    frame: Frame
    shares: Tensor  # [B, N, L]: the paths' expected shares of the energy
    prior: Tensor  # [B, 2, 3]: the position's mean and 1 / (2 variance). Further columns hold the scatterers'.
    rival_odds: Tensor  # [B]: the likelihood of the best solution elsewhere in the room, over this one's
    leftover: FitResidual | None = None  # once the dense multipath is estimated
    spare_samples: Tensor | None = None  # [B]: those at the lines of sight's delays from which a tail was estimated
    runner_up: Tensor | None = None  # [B, 3] m: another position for the last scatterer, or NaN where none is likely

    @property
    def is_whitened(self) -> bool:
        """Whether `frame` is whitened by the estimated dense multipath."""
        return self.frame.scale is not None

    @property
    def disturbance(self) -> Tensor:
        """The level [B, N] of white noise that disturbs a line of sight in `frame` as its noise and tail do."""
        assert self.leftover is not None
        return self.leftover.dense.noise if self.is_whitened else self.leftover.dense.level

    def problem(self, band: Band, x: Tensor | None = None, noise: Tensor | None = None) -> Problem:
        """The problem near x at a `noise` level: by default near the state's x, at the level of its residual.

        All scatterers of a given x exist.
        """
        if noise is None:
            noise = self.residual_noise(band)
        if x is None:
            return priors.problem_at(band, self.frame, self.x, noise, self.shares, self.prior, self.scatterer_count)
        return priors.problem_at(band, self.frame, x, noise, self.shares, self.prior)

    def residual_noise(self, band: Band) -> Tensor:
        """The noise level [B] that the residual shows."""
        paths = self.shares.shape[-1] + self.scatterer_count[:, None]
        return priors.noise_level(band, self.frame, self.residual, paths)


def fit_result(band: Band, problem: Problem, minimum: Minimum[JointQuadratic]) -> FitResult:
    """What a state keeps of a problem's minimum."""
    scatterers = band.unknowns.scatterers(minimum.x).shape[1]
    return FitResult(
        x=minimum.x,
        scatterer_count=torch.full_like(problem.noise, scatterers, dtype=torch.long),
        noise=problem.noise,
        residual=residual_at(problem, minimum),
        stripe_residual=minimum.fit.residual_energy,
        gain_power=power(minimum.fit.gain),
        gain_precision=minimum.fit.gain_weight * problem.noise[:, None],
    )


def residual_at(problem: Problem, minimum: Minimum[JointQuadratic]) -> Tensor:
    """The residual energy [B] after a minimum's last step: that before it, less the fall that the step promises.

    The step was taken untried, so at least a share of the residual is assumed to remain.
    """
    before_step = minimum.fit.residual_energy.sum(-1)
    return torch.maximum(before_step - minimum.promised * problem.noise, _LEAST_RESIDUAL_SHARE * before_step)


def refit(
    band: Band, state: JointState, x: Tensor, ceiling: Tensor | float = math.inf, noise: Tensor | None = None
) -> JointState:
    """The state after a fit from the parameters x [B, X], weighed by a `noise` level [B] or else by its residual's.

    A row gives up once it cannot bring its residual energy below the `ceiling`.
    """
    return replace(state, **vars(_fit_from(band, state, x, ceiling, noise)))


def with_dense_multipath(band: Band, state: JointState, whiten: bool) -> JointState:
    """The state with the dense multipath estimated anew from its residual, as its `leftover`.

    With `whiten`, the frame is whitened by that estimate, and the paths are fitted again. Without, the estimate only
    tells how far each stripe can be trusted.

    The leftover's SNR is the lines of sight's over the thermal noise alone, summed over the stripes. Whitening lets
    through only the `passed_share` of a line of sight's energy, so the noise is then scaled down by that share too.
    """
    state = _at_residual_noise(band, state)
    plain_frame = state.frame if state.leftover is None else state.leftover.frame
    fit = free_fit(band, state.problem(band, noise=state.noise), state.x)  # all paths' gains, with no phase tied
    state = replace(state, spare_samples=_spare_samples(fit) if whiten else None)
    if state.is_whitened:  # the gains stay, and the residual is taken before the whitening
        fit.spectra = spectra_at(band, plain_frame, state.x)
    residual = fit.residual(plain_frame.data)
    paths = fit.unmix.shape[-1]
    dense = band.dense_multipath(plain_frame, residual, paths)
    thermal = dense.noise
    if whiten:
        frame = band.whitened_frame(plain_frame, dense)
        noise = priors.noise_level(band, frame, energy(dense.whiten(residual), 3).double(), paths)
        state = refit(band, replace(state, frame=frame), state.x, noise=noise)
        thermal = dense.noise * dense.passed_share
    snr = (state.gain_power * state.gain_precision / thermal).nan_to_num(0, 0, 0).sum(-1)  # 0 / 0 at a missing stripe
    leftover = FitResidual(
        frame=plain_frame, residual=residual, direct_steering=fit.steering[:, :, 0], dense=dense, snr=snr
    )
    return replace(state, leftover=leftover)


def _fit_from(
    band: Band, state: JointState, x: Tensor, ceiling: Tensor | float = math.inf, noise: Tensor | None = None
) -> FitResult:
    """The minimum of the state's problem that is reached from the parameters x."""
    problem = state.problem(band, x, noise)
    return fit_result(band, problem, solve(band, problem, x, _ITERATIONS, _TOLERANCE, ceiling))


def _at_residual_noise(band: Band, state: JointState) -> JointState:
    """The state, fitted again in the rows whose residual shows far less noise than they were weighed by.

    Too high a level stops a fit early, and lets the priors hold it back. What it then leaves passes for a scatterer.
    """
    for _ in range(_MOST_REPEATS):
        rows = rows_where(state.noise > _OVERSTATED_NOISE * state.residual_noise(band))
        if not len(rows):
            break
        overstated = take(state, rows)
        result = _fit_from(band, overstated, overstated.x)
        # Only the result's fields are replaced, since `put` would copy all frames too.
        changed = {name: getattr(state, name).index_copy(0, rows, values) for name, values in vars(result).items()}
        state = replace(state, **changed)
    return state


def _spare_samples(fit: Projection) -> Tensor:
    """The number [B] of samples at the lines of sight's delays that the paths leave free: Σₙ M − tr Π (I ⊗ b bᴴ).

    Each of a stripe's M live antennas has one sample there. b is the line of sight's spectrum with an energy of 1, and
    Π = C (Cᴴ C + ridge)⁻¹ Cᴴ projects on the fitted paths' responses C. `unmix` is L⁻¹ for Cᴴ C + ridge = L Lᴴ, so the
    trace is ‖L⁻¹ Cᴴ (I ⊗ b)‖².
    """
    overlap = (fit.spectra.conj() * unit_rows(fit.spectra[:, :, :1])).sum(-1, keepdim=True)
    antennas = (fit.steering[:, :, 0] != 0).sum((1, 2))
    return antennas - energy(fit.unmix @ (fit.steering.conj() * overlap), 3).double()
