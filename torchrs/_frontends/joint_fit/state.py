"""The joint fit's float solution as it grows, and its turn at the dense multipath.

That is estimated from what the paths leave, the frame is whitened by it, and the paths are fitted again. RIMAX
(Richter, 2005) alternates between the specular paths and the dense multipath in the same way.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._base.batch import Batch, rows_where, take
from torchrs._frontends.joint_fit import priors
from torchrs._frontends.joint_fit.fit import Fit, free_fit, spectra_at
from torchrs._frontends.joint_fit.problem import Problem
from torchrs._frontends.joint_fit.solving import solve
from torchrs._frontends.receiver.band import Band, Frame
from torchrs._frontends.receiver.misfit import Leftover
from torchrs._model.levenberg import Minimum
from torchrs._model.projection import Projection
from torchrs._model.responses import energy, power, unit_rows

_ITERATIONS = 4
_TOLERANCE = 0.7  # the later stages iterate on
_OVERSTATED = 2.0  # a fit that was weighed by so many times the noise level that it leaves is repeated
_REPEATS = 3  # at most


@dataclass(kw_only=True)
class Floating(Batch):
    frame: Frame
    shares: Tensor  # [B, N, L]: the paths' expected shares of the energy
    prior: Tensor  # [B, 2, 3]: on the position. Further columns hold the scatterers.
    rival: Tensor  # [B]: the odds of the best solution found elsewhere in the room
    count: Tensor  # [B]: how many of the scatterers in `x` exist
    x: Tensor  # [B, X]
    noise: Tensor  # [B]: the level that the fit was weighed by
    residual: Tensor  # [B]: the energy left in the frame
    stripe_residual: Tensor  # [B, N]
    strength: Tensor  # [B, N]: the power of each line of sight's gain
    sharpness: Tensor  # [B, N]: the noise level over that gain's variance
    leftover: Leftover | None = None  # once the dense multipath is estimated
    spare: Tensor | None = None  # [B]: the samples at the lines of sight's delays from which a tail was estimated
    runner_up: Tensor | None = None  # [B, 3] m: another place for the last scatterer, or NaN where none is likely

    @property
    def whitened(self) -> bool:
        """Whether `frame` is whitened by the estimated dense multipath."""
        return self.frame.scale is not None

    @property
    def level(self) -> Tensor:
        """The disturbance [B, N] as a line of sight feels it in `frame`."""
        assert self.leftover is not None
        return self.leftover.dense.noise if self.whitened else self.leftover.dense.level

    def problem(self, band: Band, x: Tensor | None = None, noise: Tensor | None = None) -> Problem:
        """By default at its own x, and at the noise level that it leaves."""
        noise = self.noise_left(band) if noise is None else noise
        if x is None:
            return priors.pose(band, self.frame, self.x, noise, self.shares, self.prior, self.count)
        return priors.pose(band, self.frame, x, noise, self.shares, self.prior)

    def noise_left(self, band: Band) -> Tensor:
        return priors.noise_level(band, self.frame, self.residual, self.shares.shape[-1] + self.count[:, None])


def outcome(band: Band, problem: Problem, found: Minimum[Fit]) -> dict[str, Tensor]:
    """The fields of a `Floating` that a fit sets."""
    return {
        "x": found.x,
        "count": torch.full_like(problem.noise, band.unknowns.scatterers(found.x).shape[1], dtype=torch.long),
        "noise": problem.noise,
        "residual": residual_after(problem, found),
        "stripe_residual": found.fit.residual,
        "strength": power(found.fit.gain),
        "sharpness": found.fit.weight * problem.noise[:, None],
    }


def residual_after(problem: Problem, found: Minimum[Fit]) -> Tensor:
    """[B] after the solver's last step, which it took untried and so may have overrated."""
    before = found.fit.residual.sum(-1)
    return torch.maximum(before - found.promised * problem.noise, 0.1 * before)


def refit(
    band: Band, state: Floating, x: Tensor, ceiling: Tensor | float = math.inf, noise: Tensor | None = None
) -> Floating:
    """From the parameters x. `ceiling` is as for `solve`."""
    return replace(state, **_refitted(band, state.problem(band, x, noise), x, ceiling))  # type: ignore[arg-type]


def _refitted(band: Band, problem: Problem, x: Tensor, ceiling: Tensor | float = math.inf) -> dict[str, Tensor]:
    return outcome(band, problem, solve(band, problem, x, _ITERATIONS, _TOLERANCE, ceiling))


def at_its_noise_level(band: Band, state: Floating) -> Floating:
    """Fitted again, in the rows whose noise level has turned out far lower than the one that they were weighed by.

    Too high a level stops a fit early, and lets the priors hold it back. What it then leaves passes for a scatterer.
    """
    for _ in range(_REPEATS):
        rows = rows_where(state.noise > _OVERSTATED * state.noise_left(band))
        if not len(rows):
            break
        part = take(state, rows)
        fields = _refitted(band, part.problem(band, part.x), part.x)
        # `put` would copy all frames too.
        fields = {name: getattr(state, name).index_copy(0, rows, values) for name, values in fields.items()}
        state = replace(state, **fields)  # type: ignore[arg-type]
    return state


def with_dense_multipath(band: Band, state: Floating, whiten: bool) -> Floating:
    """With `dense` estimated anew. Without `whiten` it only tells how far each stripe can be trusted."""
    state = at_its_noise_level(band, state)
    plain = state.leftover.frame if state.leftover else state.frame
    fit = free_fit(band, state.problem(band, noise=state.noise), state.x)
    state = replace(state, spare=_spare_samples(fit) if whiten else None)
    if state.whitened:
        fit.spectra = spectra_at(band, plain, state.x)
    left = fit.residual(plain.data)
    paths = fit.unmix.shape[-1]
    dense = band.dense_multipath(plain, left, paths)
    if whiten:
        frame = band.whitened(plain, dense)
        noise = priors.noise_level(band, frame, energy(dense.whiten(left), 3).double(), paths)
        state = refit(band, replace(state, frame=frame), state.x, noise=noise)
    thermal = dense.noise * dense.passed if whiten else dense.noise
    snr = (state.strength * state.sharpness / thermal).nan_to_num(0, 0, 0).sum(-1)  # 0 / 0 at a missing stripe
    return replace(
        state, leftover=Leftover(frame=plain, residual=left, direct=fit.steering[:, :, 0], dense=dense, snr=snr)
    )


def _spare_samples(fit: Projection) -> Tensor:
    """Of the M samples at each line of sight's delay, those that the paths leave: Σ M − tr Π (I ⊗ b bᴴ), [B]."""
    overlap = (fit.spectra.conj() * unit_rows(fit.spectra[:, :, :1])).sum(-1, keepdim=True)
    return (fit.steering[:, :, 0] != 0).sum((1, 2)) - energy(fit.unmix @ (fit.steering.conj() * overlap), 3).double()
