"""Complex arithmetic on pairs of real tensors whose last axis is the batch.

The solver's matrices are about 8 × 8. Vector instructions are filled only along the batch, and
`torch.compile` generates no code for complex tensors.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

_ONE_PASS = 2**18  # products: up to here a contraction's terms fit the cache all at once


@dataclass
class Pair:
    re: Tensor
    im: Tensor

    @staticmethod
    def of(values: Tensor) -> "Pair":
        """From a complex tensor, laid out afresh."""
        return Pair(values.real.contiguous(), values.imag.contiguous())

    @staticmethod
    def turn(phase: Tensor) -> "Pair":
        """exp(j phase)."""
        return Pair(phase.cos(), phase.sin())

    def complex(self) -> Tensor:
        return torch.complex(self.re, self.im)

    def map(self, change: Callable[[Tensor], Tensor]) -> "Pair":
        return Pair(change(self.re), change(self.im))

    def __getitem__(self, index: object) -> "Pair":
        return Pair(self.re[index], self.im[index])  # type: ignore[index]

    def __sub__(self, other: "Pair") -> "Pair":
        return Pair(self.re - other.re, self.im - other.im)

    def __mul__(self, other: "Pair") -> "Pair":
        return Pair(
            (self.re * other.re).addcmul_(self.im, other.im, value=-1), (self.re * other.im).addcmul_(self.im, other.re)
        )

    def scaled(self, factor: Tensor) -> "Pair":
        return Pair(self.re * factor, self.im * factor)

    def conj(self) -> "Pair":
        return Pair(self.re, -self.im)

    def power(self) -> Tensor:
        return self.re.square().addcmul_(self.im, self.im)


def cat(parts: list[Pair], axis: int) -> Pair:
    return Pair(torch.cat([part.re for part in parts], axis), torch.cat([part.im for part in parts], axis))


def contract(a: Tensor, b: Tensor, c: Tensor | None = None, d: Tensor | None = None, sign: int = 1) -> Tensor:
    """Σₖ aₖ bₖ + sign · cₖ dₖ over the first axis, or the first sum alone. The other axes broadcast."""
    if torch.compiler.is_compiling() or not a.is_cpu or math.prod(map(max, a.shape, b.shape)) < _ONE_PASS:
        return (a * b if c is None or d is None else (a * b).addcmul_(c, d, value=sign)).sum(0)
    (first, second), *terms = zip(a.unbind(), b.unbind(), strict=True)
    total = first * second
    for first, second in terms:
        total.addcmul_(first, second)
    if c is not None and d is not None:
        for first, second in zip(c.unbind(), d.unbind(), strict=True):
            total.addcmul_(first, second, value=sign)
    return total


def dot(a: Pair, b: Pair) -> Pair:
    """Σₖ aₖ bₖ over the first axis."""
    return Pair(contract(a.re, b.re, a.im, b.im, -1), contract(a.re, b.im, a.im, b.re, 1))


def inner(a: Pair, b: Pair) -> Pair:
    """Σₖ aₖ* bₖ over the first axis."""
    return Pair(real_inner(a, b), contract(a.re, b.im, a.im, b.re, -1))


def real_inner(a: Pair, b: Pair) -> Tensor:
    """Re Σₖ aₖ* bₖ over the first axis."""
    return contract(a.re, b.re, a.im, b.im, 1)


def gram(z: Pair) -> Pair:
    """Σₖ zₖᵢ* zₖⱼ [n, n, S] for z [K, n, S]. Re + Im takes two products, and symmetry tells the two apart."""
    both = contract(z.re[:, :, None], (z.im + z.re)[:, None], z.im[:, :, None], (z.im - z.re)[:, None], 1).mul_(0.5)
    return Pair(both + both.transpose(0, 1), both - both.transpose(0, 1))


def inverse_root(matrix: Pair, ridge: Tensor) -> Pair:
    """L⁻¹ [P, P, S], where L Lᴴ = matrix + diag(ridge), by eliminating on [matrix | I]."""
    size = len(ridge)
    eye = torch.eye(size, dtype=ridge.dtype, device=ridge.device)[..., None]
    re = torch.cat([matrix.re.addcmul(eye, ridge), eye.expand_as(matrix.re)], 1)
    im = torch.cat([matrix.im, torch.zeros_like(matrix.im)], 1)
    for i in range(size):
        live, below = slice(i + 1, size + i + 1), size - i - 1
        scale = re[i, i].rsqrt()
        row_re, row_im = re[i, live].mul_(scale), im[i, live].mul_(scale)
        if below:
            lead_re, lead_im = row_re[:below, None], row_im[:below, None]
            re[i + 1 :, live].addcmul_(lead_re, row_re, value=-1).addcmul_(lead_im, row_im, value=-1)
            im[i + 1 :, live].addcmul_(lead_re, row_im, value=-1).addcmul_(lead_im, row_re)
    return Pair(re[:, size:], im[:, size:])
