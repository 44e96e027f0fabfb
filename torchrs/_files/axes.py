"""Matching a stored array's shape to (snapshot, stripe, antenna, subcarrier).

Axes of length 1 are ignored throughout, since writers add and drop them at will.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from numpy.typing import NDArray

from torchrs._base.errors import InputError, nearest
from torchrs._base.labels import squeezed
from torchrs._scene import Scene

AXES = ("snapshot", "stripe", "antenna", "subcarrier")
AxisNames = str | Sequence[str] | None  # as --axes gives them: a list, or comma-separated
_Order = tuple[str, ...]  # all four of AXES, the slowest first
_Shape = tuple[int, ...]
_PORTS_ARE_NO_AXIS = (
    "A UE's ports or layers are no axis of the snapshots, and would be blended as symbols: a port is a row of pilots. "
    "Give the received grid with pilots [1, U, K], or make each port's channel a snapshot of its own."
)


@dataclass(frozen=True)
class AxisLayout:
    """One way to read a stored array as snapshots."""

    order: _Order
    sizes: _Shape  # in that order
    snapshot_axis: int | None  # of the stored array. None if that holds a single snapshot.
    spelling: str  # the --axes that asks for this layout
    symbol_axis: int | None = None  # of the stored array, if it has one for OFDM symbols

    @property
    def count(self) -> int:
        """How many snapshots the array holds, B."""
        return self.sizes[self.order.index("snapshot")]

    @property
    def long_axes(self) -> tuple[str, ...]:
        """The order of the axes that are longer than 1. Two layouts that agree in it give the same snapshots."""
        return tuple(name for name, size in zip(self.order, self.sizes, strict=True) if size != 1)

    def arrange(self, values: NDArray[Any]) -> NDArray[Any]:
        """Any number of the stored array's snapshots, of one symbol, as [B, N, M, K]."""
        sizes = list(self.sizes)
        sizes[self.order.index("snapshot")] = -1
        return values.reshape(sizes).transpose([self.order.index(name) for name in AXES])


def choose_layout(what: str, shape: _Shape, scene: Scene, axes: AxisNames) -> tuple[AxisLayout, list[str]]:
    """The layout that `axes` names, by default that of AXES, and the other --axes that would fit the shape too.

    `what` names the array in messages. Where the stripes' arrays differ in size, one axis may hold all antennas without
    padding. It is then read as a single stripe.
    """
    names = [] if axes is None else _parsed_names(axes)
    symbol_axis = _symbol_axis(what, shape, names) if "symbol" in names else None
    one_symbol = tuple(1 if axis == symbol_axis else size for axis, size in enumerate(shape))
    order = _full_order(names)
    layout = _match(one_symbol, scene.shape, order)
    if layout is not None:
        return replace(layout, symbol_axis=symbol_axis), _alternatives(layout, one_symbol, scene)
    if len(set(scene.antenna_counts)) > 1:
        as_one_stripe = (1, sum(scene.antenna_counts), scene.shape[2])
        layout = _match(one_symbol, as_one_stripe, order)
    if layout is None:
        raise _mismatch_error(what, one_symbol, scene, order)
    return replace(layout, symbol_axis=symbol_axis), []


def _parsed_names(axes: str | Sequence[str]) -> list[str]:
    """The names in --axes, in lower case. Unknown and repeated ones are refused."""
    words = axes.split(",") if isinstance(axes, str) else axes
    names = [word.strip().lower() for word in words]
    for name in names:
        if name in ("port", "ports", "layer", "ue"):
            raise InputError(f"--axes names '{name}'. {_PORTS_ARE_NO_AXIS}")
        if name not in (*AXES, "symbol"):
            raise InputError(f"--axes: unknown axis '{name}'. {nearest(name, (*AXES, 'symbol'))}")
        if names.count(name) > 1:
            raise InputError(f"--axes names '{name}' twice.")
    return names


def _symbol_axis(what: str, shape: _Shape, names: list[str]) -> int | None:
    """Which axis of the stored array "symbol" names, or None if the array has dropped an axis of one symbol.

    The names may cover all axes, or only those longer than 1. They may also leave out the snapshots' axis, or name one
    that the array lacks. The first of these readings that gives as many names as axes is taken.
    """
    all_axes = list(range(len(shape)))
    with_snapshot = ["snapshot", *names]
    without_snapshot = [name for name in names if name != "snapshot"]
    for stored_axes in (all_axes, _long_axes(shape)):
        for axis_names in (names, with_snapshot, without_snapshot):
            if len(stored_axes) == len(axis_names):
                return stored_axes[axis_names.index("symbol")]
    if len(shape) < len(names):
        return None
    raise InputError(
        f"{what} has shape {list(shape)}, but --axes names {len(names)} axes. With 'symbol', name them all."
    )


def _long_axes(shape: _Shape) -> list[int]:
    return [axis for axis, size in enumerate(shape) if size != 1]


def _full_order(names: list[str]) -> _Order:
    """The order that --axes implies. Axes that it leaves out come first, but stripes come just before antennas."""
    named = [name for name in names if name != "symbol"]
    if "stripe" not in named and "antenna" in named:
        named.insert(named.index("antenna"), "stripe")
    unnamed = [name for name in AXES if name not in named]
    return (*unnamed, *named)


class _ExpectedAxis(NamedTuple):
    """An axis that a stored array should have."""

    spelling: str  # in --axes
    size: int | None  # None for the snapshots' axis, which may have any


def _match(shape: _Shape, snapshot_shape: _Shape, order: _Order) -> AxisLayout | None:
    """The layout of an array of this `shape` that holds snapshots (N, M, K) in this `order`, or None if it cannot."""
    sizes = dict(zip(AXES[1:], snapshot_shape, strict=True))
    stored_axes = _long_axes(shape)
    for expected in _expected_forms(order, sizes):
        if len(expected) != len(stored_axes):
            continue
        if any(wanted.size not in (None, shape[axis]) for wanted, axis in zip(expected, stored_axes, strict=True)):
            continue
        spellings = [wanted.spelling for wanted in expected]
        snapshot_axis = stored_axes[spellings.index("snapshot")] if "snapshot" in spellings else None
        sizes["snapshot"] = 1 if snapshot_axis is None else shape[snapshot_axis]
        return AxisLayout(order, tuple(sizes[name] for name in order), snapshot_axis, ",".join(spellings))
    return None


def _expected_forms(order: _Order, sizes: dict[str, int]) -> Iterator[list[_ExpectedAxis]]:
    """Each list of axes longer than 1 that an array in this order may have.

    First come those of one snapshot and of several. Then come the same two with the stripes and their antennas merged
    into one axis, if they are neighbours in the order.
    """
    several = [_ExpectedAxis(name, sizes.get(name)) for name in order if sizes.get(name) != 1]
    single = [axis for axis in several if axis.spelling != "snapshot"]
    yield single
    yield several
    for form in (single, several):
        for index, (slower, faster) in enumerate(itertools.pairwise(form)):
            if {slower.spelling, faster.spelling} == {"stripe", "antenna"}:
                spelling = "antenna" if slower.spelling == "stripe" else "antenna,stripe"
                all_antennas = _ExpectedAxis(spelling, sizes["stripe"] * sizes["antenna"])
                yield [*form[:index], all_antennas, *form[index + 2 :]]


def _fitting_spellings(shape: _Shape, scene: Scene) -> dict[tuple[str, ...], str]:
    """An --axes for each distinct way to read the shape, by its layout's `long_axes`."""
    orders = list(itertools.permutations(AXES))
    spellings = {}
    for order in reversed(orders):  # so that the order nearest to the default is written last, and stays
        layout = _match(shape, scene.shape, order)
        if layout is not None:
            spellings[layout.long_axes] = layout.spelling
    return spellings


def _alternatives(layout: AxisLayout, shape: _Shape, scene: Scene) -> list[str]:
    """The --axes that fit the shape as `layout` does, but give other snapshots."""
    has_one_antenna_axis = len(squeezed(shape)) < len(layout.long_axes)
    if has_one_antenna_axis:  # it is read stripe by stripe unless --axes says otherwise, and that needs no warning
        return []
    fitting = _fitting_spellings(shape, scene)
    return [spelling for long_axes, spelling in fitting.items() if long_axes != layout.long_axes]


def _mismatch_error(what: str, shape: _Shape, scene: Scene, order: _Order) -> InputError:
    """The error for a shape that does not fit an order. It offers the four shortest --axes that would fit."""
    sizes = dict(zip(AXES, ("B", *scene.shape), strict=True))
    wanted = f"[{', '.join(str(sizes[name]) for name in order)}] ({', '.join(order)})"
    spellings = sorted(_fitting_spellings(shape, scene).values(), key=len)
    if spellings:
        options = " or ".join(f"--axes {spelling}" for spelling in spellings[:4])
        remedy = f"It would fit with {options}."
    elif len(squeezed(shape)) > len(AXES):
        remedy = (
            f"It has one axis more. {_PORTS_ARE_NO_AXIS} Only if that axis repeats one signal over OFDM symbols, "
            "name all axes, such as --axes snapshot,stripe,antenna,symbol,subcarrier."
        )
    else:
        remedy = "No --axes fits it: check the scene's sizes."
    return InputError(f"{what} has shape {list(shape)}, but the scene expects {wanted}. {remedy}")
