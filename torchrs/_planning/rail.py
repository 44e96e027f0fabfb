"""The walls that a stripe can hang on, laid end to end so that one number names a point on any of them."""

from dataclasses import dataclass

import numpy as np

from torchrs._scene.layout import Vectors


@dataclass(frozen=True)
class Rail:
    """W walls on the floor plan, each with the room to its left. A point on them is an arc length in metres."""

    starts: Vectors  # [W, 2] m: where the usable part of each wall begins
    directions: Vectors  # [W, 2], of unit length
    ends: Vectors  # [W] m: the arc length at each wall's end

    @classmethod
    def along(cls, segments: Vectors, margin: float) -> "Rail":
        """The rail on `segments` [W, 2, 2] m that keeps `margin` metres from each corner, where a wall has room."""
        sides = segments[:, 1] - segments[:, 0]
        lengths = np.linalg.norm(sides, axis=-1)
        directions = sides / lengths[:, None]
        margins = np.minimum(margin, lengths / 2)
        starts = segments[:, 0] + margins[:, None] * directions
        usable_lengths = lengths - 2 * margins + 1e-9  # never zero, so that every wall has an arc length of its own
        return cls(starts, directions, usable_lengths.cumsum())

    def at(self, arc_length: float) -> tuple[Vectors, Vectors]:
        """The point [2] m at an arc length, and its wall's direction [2]. After the last wall comes the first again."""
        arc_length = arc_length % self.ends[-1]
        wall = int(np.searchsorted(self.ends, arc_length))
        wall_start = self.ends[wall - 1] if wall else 0
        return self.starts[wall] + (arc_length - wall_start) * self.directions[wall], self.directions[wall]

    def nearest(self, point: Vectors) -> float:
        """The arc length at which the rail comes nearest to a `point` [2] m.

        It is kept just inside one wall's ends, so that `at` cannot take it for a point of the next wall.
        """
        lengths = np.diff(self.ends, prepend=0)
        along = ((point - self.starts) * self.directions).sum(-1).clip(1e-10, lengths - 1e-10)
        feet = self.starts + along[:, None] * self.directions
        wall = np.linalg.norm(feet - point, axis=-1).argmin()
        return float(self.ends[wall] - lengths[wall] + along[wall])
