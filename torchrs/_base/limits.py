"""Sizes past which a request is refused before anything is allocated. docs/files.md lists them.

All but the seed's are design choices. Each lies well above what a testbed needs, and low enough that a slip of the
keyboard or of a unit gets a message, and does not exhaust the memory.
"""

import math
import numbers

from torchrs._base.errors import InputError

STRIPES = 256  # in a scene, N
ANTENNAS = 1024  # of a stripe, M
SUBCARRIERS = 16_384  # columns of a snapshot, K
COLOURED_SUBCARRIERS = 4096  # K with dense multipath, whose K × K matrix then takes 256 MiB in complex128
SUBCARRIER_INDEX = 65_536  # subcarrier spacings from the carrier, to either side
SAMPLES = 2**24  # of a snapshot, N × M × K: 128 MiB in complex64
WALLS = 64  # listed walls, and corners of a room
REGION_M = 1000.0  # m along each axis, so that a room given in millimetres is refused
SCATTERERS = 16  # in a snapshot, J
SEARCH_CELLS = 2**26  # entries of a coarse search's table: 512 MiB in complex64
FINE_GRID_POINTS = 20_000_000  # of the paper's grid, which at 1 cm covers 2000 m² of floor
MAP_SIDE = 2000  # points along a side of a map of bounds
SNAPSHOTS = 10**9  # in one request, B
MEMORY_BYTES = 8 * 2**30  # of an array that has to be held whole
TEXT_BYTES = 2**20  # of a scene file or a training file
TEXT_VALUES = 100_000  # in such a file, after its YAML aliases are expanded
SEED = 2**63 - 1  # the largest int64


def check_count(name: str, value: object, low: int, high: int) -> int:
    """The argument `name` as an int. It is refused unless it is a whole number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high:,}, not {value!r}.")
    return int(value)


def check_table(what: str, *sizes: int) -> None:
    """Refuse a search table with these sides, if it is too large. `what` names the sides."""
    if math.prod(sizes) > SEARCH_CELLS:
        sides = " × ".join(f"{size:,}" for size in sizes)
        raise InputError(
            f"The scene needs a table of {sides} ({what}), over the limit of "
            f"{SEARCH_CELLS:,} cells. Shrink 'region', the bandwidth or the array."
        )
