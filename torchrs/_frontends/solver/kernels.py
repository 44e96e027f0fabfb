"""One stripe's least squares and its derivatives, for S stripes of any snapshots at once.

A stripe's data is Y = Σₚ γₚ aₚ bₚᵀ + noise, with steering vectors a [M] and compressed spectra b [Q].
Write C for the matrix of the P responses a ⊗ b, and D for their derivatives by each path's T
quantities: its delay, then its angles and curvature. Every Gram matrix of these is the elementwise
product of one over the antennas and one over the subcarriers.

`correlate` and `differentiate` hold nearly all of the solver's arithmetic, and are what `compile=True` fuses.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._frontends.solver.pairs import Pair, cat, contract, dot, gram, inner, real_inner
from torchrs._model.responses import lead_and_slopes


@dataclass
class Atoms:
    steering: Pair  # [M, T, P, S]: a, then its derivatives
    spectra: Pair  # [Q, 2, P, S]: b, then its derivative by the delay
    by_antenna: Pair  # [T, P, T, P, S]: the Gram matrix of `steering`
    by_subcarrier: Pair  # [2, P, 2, P, S]: and that of `spectra`
    gram: Pair  # [P, P, S]: Cᴴ C
    correlation: Pair  # [P, S]: Cᴴ y


def steering_vectors(cosines: Tensor, curvature: Tensor | None, offsets: Tensor, weight: Tensor) -> Pair:
    """[M, T, P, S] from direction cosines [A, P, S], curvatures [P, S] and antenna offsets [A, M, S or 1].

    Lengths are in radians of the carrier here. `weight` [M, S] scales each antenna.
    """
    lead, slopes = lead_and_slopes(cosines[:, None], curvature, offsets[:, :, None])
    a = Pair.turn(lead).scaled(weight[:, None])
    return Pair(
        torch.stack([a.re, *(a.im * -slope for slope in slopes)], 1),
        torch.stack([a.im, *(a.re * slope for slope in slopes)], 1),
    )


def correlate(steering: Pair, spectra: Pair, data: Pair) -> Atoms:
    """The normal equations of the gains, for data [Q, M, S]."""
    by_antenna, by_subcarrier = _gram(steering), _gram(spectra)
    matched = inner(spectra[:, 0, None], data[:, :, None])
    return Atoms(
        steering=steering,
        spectra=spectra,
        by_antenna=by_antenna,
        by_subcarrier=by_subcarrier,
        gram=by_antenna[0, :, 0] * by_subcarrier[0, :, 0],
        correlation=inner(steering[:, 0], matched),
    )


def _gram(z: Pair) -> Pair:
    """[T, P, T, P, S] for z [K, T, P, S]."""
    blocks = z.re.shape[1:3]
    return gram(z.map(lambda v: v.flatten(1, 2))).map(lambda v: v.view(*blocks, *blocks, -1))


def differentiate(
    atoms: Atoms, data: Pair, gains: Pair, unmix: Pair, slopes: Tensor
) -> tuple[Tensor, Tensor, Tensor, Pair]:
    """The residual's energy [S], half its gradient [X, S] and Hessian [X, X, S], and the LoS gain's slope [X, S].

    `slopes` [T, P, X, S] holds each quantity's derivative by the parameters, so that the signal's Jacobian
    is J = D γ · slopes. With `unmix` = L⁻¹ and the residual r = y − C γ:

        gradient = −Re Jᴴ r,    Hessian = Re (Jᴴ J − Uᴴ U),    ∂γ/∂x = −L⁻ᴴ U,    U = L⁻¹ Cᴴ J
    """
    a, b = atoms.steering, atoms.spectra
    residual = data - dot(b[:, 0].map(_swap)[:, :, None], (a[:, 0] * gains).map(_swap)[:, None])
    matched = inner(b[:, :, :, None], residual[:, None, None]).map(lambda v: v.movedim(2, 0))
    along = cat([inner(a[:, :1], matched[:, 1:]), inner(a[:, 1:], matched[:, :1])], 0)  # Dᴴ r
    slopes, (own, cross) = slopes.flatten(0, 1), _derivative_grams(atoms, gains)
    gradient = -contract(torch.addcmul(gains.re * along.re, gains.im, along.im).flatten(0, 1)[:, None], slopes)
    absorbed = dot(unmix.map(_swap)[:, :, None], cross.map(lambda v: contract(v[:, :, None], slopes[:, None]))[:, None])
    hessian = contract(slopes[:, :, None], contract(own[:, :, None], slopes[:, None])[:, None])
    hessian -= real_inner(absorbed[:, :, None], absorbed[:, None])
    return residual.power().sum((0, 1)), gradient, hessian, inner(unmix[:, :1].map(torch.neg), absorbed)


def _derivative_grams(atoms: Atoms, gains: Pair) -> tuple[Tensor, Pair]:
    """Re (D γ)ᴴ (D γ) [T P, T P, S], and the transpose of Cᴴ (D γ), [T P, P, S]."""
    # The delay's column takes a with b′, and every other one takes a derivative of a with b.
    which = (torch.arange(len(atoms.by_antenna.re), device=gains.re.device) == 0).long()
    weighed = (atoms.by_subcarrier * gains).map(lambda v: v.index_select(2, which))
    cross = (atoms.by_antenna[0] * weighed[0]).map(lambda v: v.flatten(1, 2).transpose(0, 1))
    weighed = (weighed * gains.conj()[:, None, None]).map(lambda v: v.index_select(0, which))
    own = (atoms.by_antenna.re * weighed.re).addcmul_(atoms.by_antenna.im, weighed.im, value=-1)
    return own.flatten(0, 1).flatten(1, 2), cross


def _swap(values: Tensor) -> Tensor:
    return values.transpose(0, 1)
