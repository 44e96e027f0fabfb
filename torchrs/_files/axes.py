"""Matching a stored array's shape to (snapshot, stripe, antenna, subcarrier)."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from numpy.typing import NDArray

from torchrs._base.errors import InputError, nearest
from torchrs._scene import Scene

AXES = ("snapshot", "stripe", "antenna", "subcarrier")
_PORTS = (
    "A UE's ports or layers are no axis of the snapshots, and would be blended as symbols: a port is a row of pilots. "
    "Give the received grid with pilots [1, U, K], or make each port's channel a snapshot of its own."
)


@dataclass(frozen=True)
class Reading:
    """One way to read a shape."""

    order: tuple[str, ...]  # all four names, slowest first
    sizes: tuple[int, ...]  # in that order
    snapshot_axis: int | None  # of the stored array
    spelling: str  # for --axes
    symbol_axis: int | None = None  # of the stored array

    @property
    def count(self) -> int:
        return self.sizes[self.order.index("snapshot")]

    def arrange(self, part: NDArray[Any]) -> NDArray[Any]:
        """Some snapshots of the stored array, as [B, N, M, K]."""
        sizes = [-1 if name == "snapshot" else size for name, size in zip(self.order, self.sizes, strict=True)]
        return part.reshape(sizes).transpose([self.order.index(name) for name in AXES])


def choose_reading(
    what: str, shape: tuple[int, ...], scene: Scene, axes: str | Sequence[str] | None
) -> tuple[Reading, list[str]]:
    """The reading that `axes` names, by default the contract's; and the other --axes that would fit too.

    One flat axis of unlike arrays is read as a single stripe of all antennas.
    """
    names = [] if axes is None else _names(axes)
    symbol = _symbol_axis(what, shape, names) if "symbol" in names else None
    rest = tuple(1 if axis == symbol else size for axis, size in enumerate(shape))
    order = _order([name for name in names if name != "symbol"])
    flat = (1, sum(scene.antenna_counts), scene.shape[2])
    if (
        len(set(scene.antenna_counts)) > 1
        and not _match(rest, scene.shape, order)
        and (reading := _match(rest, flat, order))
    ):
        return replace(reading, symbol_axis=symbol), []
    reading, rivals = _choose(what, rest, scene.shape, order)
    return replace(reading, symbol_axis=symbol), rivals


def _symbol_axis(what: str, shape: tuple[int, ...], names: list[str]) -> int | None:
    """Its place in the stored array; None if that has dropped an axis of one symbol."""
    for places in (list(range(len(shape))), [axis for axis, size in enumerate(shape) if size != 1]):
        for named in (names, ["snapshot", *names], [name for name in names if name != "snapshot"]):
            if len(places) == len(named):
                return places[named.index("symbol")]
    if len(shape) < len(names):
        return None
    raise InputError(
        f"{what} has shape {list(shape)}, but --axes names {len(names)} axes. With 'symbol', name them all."
    )


def _choose(
    what: str, shape: tuple[int, ...], expected: tuple[int, int, int], order: tuple[str, ...]
) -> tuple[Reading, list[str]]:
    fitting = [reading for other in itertools.permutations(AXES) if (reading := _match(shape, expected, other))]
    distinct = {_meaning(reading): reading.spelling for reading in reversed(fitting)}
    if reading := _match(shape, expected, order):
        # A flat antenna axis is read stripe by stripe unless --axes says otherwise; that is no rival.
        flat = len([n for n in shape if n != 1]) < len(_meaning(reading))
        return reading, [] if flat else [text for key, text in distinct.items() if key != _meaning(reading)]
    sizes = dict(zip(AXES, ("B", *expected), strict=True))
    wanted = f"[{', '.join(str(sizes[name]) for name in order)}] ({', '.join(order)})"
    options = " or ".join(f"--axes {text}" for text in sorted(distinct.values(), key=len)[:4])
    mend = f"It would fit with {options}." if options else "No --axes fits it: check the scene's sizes."
    if not options and len([size for size in shape if size != 1]) > 4:
        mend = (
            f"It has one axis more. {_PORTS} Only if that axis repeats one signal over OFDM symbols, name all axes, "
            "such as --axes snapshot,stripe,antenna,symbol,subcarrier."
        )
    raise InputError(f"{what} has shape {list(shape)}, but the scene expects {wanted}. {mend}")


def _meaning(reading: Reading) -> tuple[str, ...]:
    return tuple(name for name, size in zip(reading.order, reading.sizes, strict=True) if size != 1)


def _names(axes: str | Sequence[str]) -> list[str]:
    names = [name.strip().lower() for name in (axes.split(",") if isinstance(axes, str) else axes)]
    for name in names:
        if name in ("port", "ports", "layer", "ue"):
            raise InputError(f"--axes names '{name}'. {_PORTS}")
        if name not in (*AXES, "symbol"):
            raise InputError(f"--axes: unknown axis '{name}'. {nearest(name, (*AXES, 'symbol'))}")
        if names.count(name) > 1:
            raise InputError(f"--axes names '{name}' twice.")
    return names


def _order(names: list[str]) -> tuple[str, ...]:
    if "stripe" not in names and "antenna" in names:
        names.insert(names.index("antenna"), "stripe")
    return (*(name for name in AXES if name not in names), *names)


def _match(shape: tuple[int, ...], expected: tuple[int, int, int], order: tuple[str, ...]) -> Reading | None:
    """Axes of length 1 are ignored, and neighbouring stripe and antenna axes may be one."""
    found = [(axis, size) for axis, size in enumerate(shape) if size != 1]
    known = dict(zip(AXES[1:], expected, strict=True))
    for flat, batched in itertools.product((False, True), repeat=2):
        names = [name for name in order if (batched if name == "snapshot" else known[name] != 1)]
        sizes = dict(known)
        spelt = list(names)
        if flat:
            if not {"stripe", "antenna"} <= set(names) or abs(names.index("stripe") - names.index("antenna")) != 1:
                continue
            if names.index("stripe") < names.index("antenna"):
                spelt.remove("stripe")
            names.remove("stripe")
            sizes["antenna"] *= known["stripe"]
        if len(names) == len(found) and all(
            sizes.get(n, size) == size for n, (_, size) in zip(names, found, strict=True)
        ):
            axis, count = found[names.index("snapshot")] if batched else (None, 1)
            return Reading(order, tuple(known.get(name, count) for name in order), axis, ",".join(spelt))
    return None
