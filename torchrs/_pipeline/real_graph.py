"""A function of complex tensors as a graph in real arithmetic.

Inductor, torch's compiler, makes no code for complex operators, and ahead of time it cannot call most of them either.
So each complex tensor becomes its real and imaginary parts, which Inductor fuses like any real tensors. Only the FFTs
stay complex.

`RealGraph` traces the function into a list of nodes, each a call of one of torch's basic (ATen) operators. It works out
the constant nodes once. On each call it replays the others, and `_run` picks each one's rule from the tables below.

Several rules guard against autocast, torch's mixed precision, which would round a matrix product to 16 bits.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, fx
from torch.fx.experimental.proxy_tensor import make_fx
from torch.fx.node import map_aggregate, map_arg

aten = torch.ops.aten
# A count of elements. A constant result that is larger than this and than its inputs, such as a broadcast table, is
# computed on each call and not stored. It is chosen to keep the exported file small.
_FOLDED = 2**12


@dataclass
class _Parts:
    """A complex value as its real and imaginary parts. `im` is None for a real value."""

    re: Any
    im: Any

    @classmethod
    def of(cls, value: Any) -> "_Parts":
        """The parts of any value. A real one has no imaginary part, so that nothing is multiplied by zero."""
        if isinstance(value, complex):
            return cls(value.real, value.imag)
        return value if isinstance(value, _Parts) else cls(value, None)

    def filled(self) -> "_Parts":
        """The same value, with zeros for an imaginary part that is missing."""
        if self.im is not None:
            return self
        return _Parts(self.re, torch.zeros_like(self.re) if isinstance(self.re, Tensor) else 0.0)


def _product(a: Any, b: Any) -> _Parts:
    """a · b, elementwise."""
    a = _Parts.of(a)
    b = _Parts.of(b)
    if a.im is None or b.im is None:
        return _Parts(a.re * b.re, a.re * b.im if a.im is None else a.im * b.re)
    return _Parts(a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re)


def _quotient(a: Any, b: Any) -> _Parts:
    """a / b = a b* / |b|², elementwise."""
    a = _Parts.of(a)
    b = _Parts.of(b)
    if b.im is None:
        return _Parts(a.re / b.re, a.im / b.re)
    size = b.re * b.re + b.im * b.im
    return _product(a, _Parts(b.re / size, -b.im / size))


def _sum(a: Any, b: Any, alpha: float = 1) -> _Parts:
    """a + alpha · b."""
    a = _Parts.of(a).filled()
    b = _Parts.of(b).filled()
    return _Parts(a.re + b.re, a.im + b.im) if alpha == 1 else _Parts(a.re + alpha * b.re, a.im + alpha * b.im)


def _real_matrix_product(a: Tensor, b: Tensor) -> Tensor:
    """a @ b through `out=`, which autocast leaves alone. So it keeps its precision, whatever the caller has set."""
    product = torch.mm if a.ndim == 2 else torch.bmm
    return product(a, b, out=a.new_empty(*a.shape[:-1], b.shape[-1]))


def _with_added_term(product: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """`addmm` or `baddbmm` through `out=`, which autocast leaves alone."""

    def call(term: Tensor, a: Tensor, b: Tensor, **factors: float) -> Tensor:
        return product(term, a, b, **factors, out=a.new_empty(*a.shape[:-1], b.shape[-1]))

    return call


def _matrix_product(a: _Parts, b: _Parts) -> _Parts:
    """a @ b. One real product gives all four that it needs: [Re a; Im a] [Re b, Im b]."""
    both = _real_matrix_product(torch.cat([a.re, a.im], -2), torch.cat([b.re, b.im], -1))
    of_real, of_imaginary = both.chunk(2, -2)
    re_re, re_im = of_real.chunk(2, -1)
    im_re, im_im = of_imaginary.chunk(2, -1)
    return _Parts(re_re - im_im, re_im + im_re)


def _as_real_matrix(a: _Parts) -> Tensor:
    """A complex matrix [..., n, n] as a real one [..., 2 n, 2 n], with each entry as [[re, −im], [im, re]].

    The map preserves products. It also keeps a triangular matrix triangular, if its diagonal is real.
    """
    rows = [torch.stack(pair, -1).flatten(-2) for pair in ((a.re, -a.im), (a.im, a.re))]
    return torch.stack(rows, -2).flatten(-3, -2)


def _cholesky(a: _Parts, **options: Any) -> tuple[_Parts, Tensor]:
    """Cholesky's factor of a Hermitian matrix and its error code, by way of the real matrix of twice the size."""
    root, failed = torch.linalg.cholesky_ex(_as_real_matrix(a), **options)
    return _Parts(root[..., ::2, ::2], root[..., 1::2, ::2]), failed


def _solve_triangular(a: _Parts, b: _Parts, upper: bool) -> _Parts:
    """a⁻¹ b for a Cholesky factor a, whose diagonal is real."""
    values = torch.stack([b.re, b.im], -2).flatten(-3, -2)
    solved = torch.linalg.solve_triangular(_as_real_matrix(a), values, upper=upper)
    return _Parts(solved[..., ::2, :], solved[..., 1::2, :])


def _sign(a: _Parts) -> _Parts:
    """a / |a|, and 0 at 0."""
    size = torch.hypot(a.re, a.im)
    return _quotient(a, torch.where(size > 0, size, 1))


def _converted(a: Any, dtype: torch.dtype | None = None, **_: Any) -> _Parts:
    """The parts of a in the real type that belongs to a complex `dtype`."""
    a = _Parts.of(a).filled()
    return a if dtype is None else _Parts(a.re.to(dtype.to_real()), a.im.to(dtype.to_real()))


def _copied(into: _Parts, values: Any, *_: Any) -> _Parts:
    """The `values` in the type and the shape of `into`."""
    values = _converted(values, into.re.dtype)
    return _Parts(values.re.expand_as(into.re), values.im.expand_as(into.re))


# The operators on complex values, in terms of their parts.
_RULES: dict[Any, Callable[..., Any]] = {
    aten.mul: _product,
    aten.div: _quotient,
    aten.add: _sum,
    aten.sub: lambda a, b, alpha=1: _sum(a, b, -alpha),
    aten.mm: _matrix_product,
    aten.bmm: _matrix_product,
    aten.linalg_cholesky_ex: _cholesky,
    aten.linalg_solve_triangular: _solve_triangular,
    aten.sgn: _sign,
    aten.abs: lambda a: torch.hypot(a.re, a.im),
    aten.angle: lambda a: torch.atan2(a.im, a.re),
    aten.ne: lambda a, b: (a.re != b.real) | (a.im != b.imag),
    aten._conj: lambda a: _Parts(a.re, -a.im),
    aten.complex: lambda re, im: _Parts(*torch.broadcast_tensors(re, im)),
    aten.view_as_real: lambda a: torch.stack([a.re, a.im], -1),
    aten.view_as_complex: lambda a: _Parts(*a.unbind(-1)),
    aten._to_copy: _converted,
    aten.copy: _copied,
    aten.new_ones: lambda a, size, **_: _Parts(a.re.new_ones(size), a.re.new_zeros(size)),
    aten.ones_like: lambda a, **_: _Parts(torch.ones_like(a.re), torch.zeros_like(a.re)),
}
# The operators that act on the real and the imaginary part alike, and so are called once for each. The tuple gives the
# positions of the arguments in which a real value may stand for a complex one, such as the two branches of `where`.
_PARTWISE: dict[Any, tuple[int, ...]] = {
    getattr(aten, name): ()
    for name in """alias cat clone constant_pad_nd detach diagonal expand flip gather index index_copy index_select
    neg new_zeros permute repeat select select_scatter slice slice_scatter split split_with_sizes squeeze stack sum t
    transpose unbind unsqueeze zeros zeros_like _unsafe_view view""".split()  # noqa: SIM905
} | {aten.where: (1, 2), aten.masked_fill: (2,), aten.full_like: (1,), aten.fill: (1,)}
_FFTS = (aten._fft_c2c, aten._fft_c2r, aten._fft_r2c)
# The operators on real values that must be replaced too.
_REAL_RULES: dict[Any, Callable[..., Any]] = {
    aten.mm: _real_matrix_product,
    aten.bmm: _real_matrix_product,
    aten.addmm: _with_added_term(torch.addmm),
    aten.baddbmm: _with_added_term(torch.baddbmm),
    aten.mv: lambda a, b: _real_matrix_product(a, b[:, None])[:, 0],
    # torch's own takes a matrix product, which autocast would round.
    aten._euclidean_dist: lambda a, b: (a[..., None, :] - b[..., None, :, :]).norm(dim=-1),
    # Without complex numbers the layout in memory is another, so no view may rest on it.
    aten.view: torch.reshape,
    aten._unsafe_view: torch.reshape,
    aten._neg_view: torch.neg,
    aten.detach: lambda values: values,
    aten.alias: lambda values: values,
}


class RealGraph(torch.nn.Module):
    """What `function` does to one complex tensor of the `example`'s shape, in real arithmetic.

    The function must have fixed shapes, and must not branch on a tensor's values.
    """

    def __init__(self, function: Callable[[Tensor], dict[str, Tensor]], example: Tensor) -> None:
        super().__init__()
        self.names = list(function(example[:1]))  # this also makes the tables that wait for their first use
        traced = make_fx(torch.func.functionalize(lambda y: tuple(function(y).values())))(example)
        traced.graph.eliminate_dead_code()
        self.steps = list[fx.Node]()  # the input, then the operators in their order, and last the output
        self.constants = dict[fx.Node, str]()  # the name of each constant's buffer
        self._keep_constants(self._fold_constants(traced))

    def _fold_constants(self, traced: fx.GraphModule) -> dict[fx.Node, Any]:
        """The values of the nodes that do not depend on the input. All other nodes become the `steps`."""
        known = dict[fx.Node, Any]()
        for node in traced.graph.nodes:
            if node.op == "get_attr":
                known[node] = operator.attrgetter(node.target)(traced).detach()
            elif node.op == "call_function" and _is_constant(node, known):
                known[node] = node.target(*map_arg(node.args, known.get), **map_arg(node.kwargs, known.get))
            else:
                self.steps.append(node)
        return known

    def _keep_constants(self, known: dict[fx.Node, Any]) -> None:
        """Store the `known` values that a step reads, as real buffers."""
        inputs = [node for step in self.steps for node in step.all_input_nodes]
        for node in dict.fromkeys(node for node in inputs if node in known):
            self.constants[node] = f"table_{len(self.constants)}"
            value = known[node].resolve_conj().resolve_neg()
            value = torch.stack([value.real, value.imag]) if value.is_complex() else value
            self.register_buffer(self.constants[node], value.clone(memory_format=torch.contiguous_format))

    def forward(self, y: Tensor) -> dict[str, Tensor]:
        """The function's results for a complex tensor in the example's shape."""
        values: dict[fx.Node, Any] = {}
        for node, name in self.constants.items():
            values[node] = _Parts(*getattr(self, name).unbind()) if _is_complex(node) else getattr(self, name)
        values[self.steps[0]] = _Parts(*torch.view_as_real(y).detach().unbind(-1))  # `out=` takes no gradient
        for node in self.steps[1:-1]:
            value = _run(node, map_arg(node.args, values.__getitem__), map_arg(node.kwargs, values.__getitem__))
            is_real = isinstance(value, _Parts) and not _is_complex(node)  # such as real zeros like complex values
            values[node] = value.re if is_real else value
        results: Any = map_arg(self.steps[-1].args[0], values.__getitem__)
        return dict(zip(self.names, results, strict=True))


def _is_constant(node: fx.Node, known: dict[fx.Node, Any]) -> bool:
    """Whether a node depends on `known` constants alone, and its result is small enough to store."""
    if not all(used in known for used in node.all_input_nodes):
        return False
    sizes = [known[used].numel() for used in node.all_input_nodes if isinstance(known[used], Tensor)]
    result = node.meta.get("val")
    return not isinstance(result, Tensor) or node.target is operator.getitem or result.numel() <= max([_FOLDED, *sizes])


def _is_complex(node: fx.Node) -> bool:
    """Whether a node gave a complex tensor when it was traced."""
    value = node.meta.get("val")
    return isinstance(value, Tensor) and value.is_complex()


def _split(value: Any) -> Any:
    """A tensor as its `_Parts` if it is complex, and else as it is."""
    return _Parts(*torch.view_as_real(value).unbind(-1)) if value.is_complex() else value


def _run(node: fx.Node, arguments: Any, options: Any) -> Any:
    """One node's result in real arithmetic, by the rule for its operator."""
    target: Any = node.target
    packet = getattr(target, "overloadpacket", None)  # the operator whatever its overload, or None for Python's own
    has_parts = list[bool]()
    map_aggregate(arguments, lambda value: has_parts.append(isinstance(value, _Parts)))
    call = _REAL_RULES.get(packet, target)
    if packet is None or not (any(has_parts) or _is_complex(node)):
        return call(*arguments, **options)
    if packet in _RULES:
        return _RULES[packet](*arguments, **options)
    if packet in _FFTS:
        first = arguments[0]
        if isinstance(first, _Parts):
            first = torch.view_as_complex(torch.stack([first.re, first.im], -1))
        return _split(target(first, *arguments[1:], **options))
    if packet not in _PARTWISE:
        raise NotImplementedError(f"{target} has no rule in real arithmetic.")
    if "dtype" in options and options["dtype"] is not None:
        options = options | {"dtype": options["dtype"].to_real()}
    re = call(*_part(packet, arguments, "re"), **options)
    im = call(*_part(packet, arguments, "im"), **options)
    return list(map(_Parts, re, im)) if isinstance(re, list | tuple) else _Parts(re, im)


def _part(packet: Any, arguments: tuple[Any, ...], name: str) -> tuple[Any, ...]:
    """An operator's arguments with each complex value replaced by its part `name`, which is "re" or "im".

    A real value that stands for a complex one has an imaginary part of zero.
    """
    given = list(arguments)
    if packet in (aten.cat, aten.stack):
        given[0] = [_Parts.of(value).filled() for value in given[0]]
    for number in _PARTWISE[packet]:
        given[number] = _Parts.of(given[number]).filled()
    return map_aggregate(tuple(given), lambda value: getattr(value, name) if isinstance(value, _Parts) else value)
