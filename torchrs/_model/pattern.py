"""The complex gain over direction that a site's single antennas share.

It is 1 + Σ cᵢ mᵢ(u), for learned coefficients c and the monomials m of the unit vector u = (x, y, z) towards the UE.
"""

import itertools

import torch
from torch import Tensor

_DEGREE = 3  # of the polynomial: a patch antenna has one or two lobes, and a higher one would fit the multipath
# Each monomial, as the axes of its factors.
_FACTORS = [
    axes for degree in range(1, _DEGREE + 1) for axes in itertools.combinations_with_replacement(range(3), degree)
]
TERMS = len(_FACTORS)


def monomials(direction: Tensor) -> Tensor:
    """The monomials [..., 19] of unit vectors [..., 3] from an antenna to the UE: x, y, z, xx, xy, … zzz."""
    terms: dict[tuple[int, ...], Tensor] = {(axis,): direction[..., axis] for axis in range(3)}
    for axes in _FACTORS[3:]:
        terms[axes] = terms[axes[:-1]] * terms[axes[-1:]]
    return torch.stack(list(terms.values()), -1)


def gain(direction: Tensor, coefficients: Tensor) -> Tensor:
    """The gain [...] towards unit vectors [..., 3], for complex coefficients [19]."""
    return 1 + torch.view_as_complex(monomials(direction) @ torch.view_as_real(coefficients))
