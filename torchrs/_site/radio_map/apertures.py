"""The labels around each patch's centre, which act as one large antenna array: a synthetic aperture.

Over that aperture a path's phase tells the direction in which it leaves the UE. So the labels must lie as a good
array's elements do: within a few wavelengths, and neither on a line nor on a coarse raster. A direction w is the
horizontal part of a unit vector, and gives a label at the offset δ from the centre the phase k w·δ.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._base.batch import Batch, rows_where
from torchrs._model.responses import phasor
from torchrs._site.radio_map.labels import lattice_around

# The highest sidelobe of a usable aperture, over the main lobe's amplitude. Random positions stay under about 0.6, and
# a line or a raster reaches 1.
_HIGHEST_SIDELOBE = 0.8

# These are design choices, each with the trade-off that it settles.
APERTURE_LABELS = 40  # a count. More resolve more paths, but echoes come and go behind edges.
_LARGEST_RADIUS = 20.0  # wavelengths. A wider aperture allows sparser labels, but fewer echoes last across it.
# Nepers by which the weight falls from the centre to the rim. More lowers the sidelobes, and wastes labels.
_TAPER = 1.2
# The distance between two patches' centres is the larger of these. Denser patches cost time and memory, and sparser
# ones are used far from their centres.
_STEP_IN_RADII = 0.65  # as a share of the usual radius
_LEAST_STEP = 6.0  # wavelengths
# A grid of directions must not miss the main lobe, which is about λ / radius wide. A finer one costs time.
_DIRECTIONS_PER_LOBE = 2.8  # a count
_SAMPLED_APERTURES = 512  # a count, on which the usual radius is measured. More cost time.


class NoEchoesError(Exception):
    """Why a radio map gets no echoes. It is then built without them."""


@dataclass(kw_only=True)
class Apertures(Batch):
    """The J nearest labels of each of C centres, the nearest first."""

    centre: Tensor  # [C, 2] m
    label_rows: Tensor  # [C, J]
    offsets: Tensor  # [C, J, 2] m from the centre
    taper: Tensor  # [C, J]: a Gaussian window over the offsets

    @classmethod
    def around(cls, centre: Tensor, positions: Tensor) -> "Apertures":
        """The aperture at each `centre` [C, 2] m, from the labels at `positions` [L, 2] m."""
        distance, label_rows = torch.cdist(centre, positions).topk(APERTURE_LABELS, largest=False)
        offsets = positions[label_rows] - centre[:, None]
        taper = (-_TAPER * (distance / distance[:, -1:]).square()).exp()
        return cls(centre=centre, label_rows=label_rows, offsets=offsets.float(), taper=taper.float())

    @property
    def radius(self) -> Tensor:
        """The distance [C] m to each aperture's farthest label."""
        return self.offsets[:, -1].norm(dim=-1)


def direction_grid(radius: float, wavelength: float, longest: float = 1.0) -> Tensor:
    """The directions w [G, 2] up to the length `longest`, as densely as an aperture of that `radius` m needs them.

    The labels are thinned to about a wavelength apart, so a radius is always some wavelengths.
    """
    count = round(_DIRECTIONS_PER_LOBE * longest * radius / wavelength)  # to each side of zero
    axis = torch.linspace(-longest, longest, 2 * count + 1, dtype=torch.float32, device="cpu")
    grid = torch.cartesian_prod(axis, axis)
    return grid[grid.norm(dim=1) < longest * (1 + 0.5 / count)]  # half a step beyond the circle


def patch_centres(positions: Tensor, wavelength: float) -> tuple[Tensor, float]:
    """The centres [C, 2] m at which labels at `positions` [L, 2] m form a good aperture, and their lattice's step in m.

    A good aperture is small enough, and has no high sidelobe. It raises `NoEchoesError` if there is none.
    """
    if len(positions) < APERTURE_LABELS:
        raise NoEchoesError(f"they need {APERTURE_LABELS} labels that are a wavelength or more apart")
    largest_radius = _LARGEST_RADIUS * wavelength
    sample = positions[:: len(positions) // _SAMPLED_APERTURES + 1]
    usual_radius = float(Apertures.around(sample, positions).radius.median())
    step = max(_STEP_IN_RADII * min(usual_radius, largest_radius), _LEAST_STEP * wavelength)
    half_diagonal = step / 2**0.5  # every label has a point of the lattice this near
    points_near_labels = lattice_around(positions, step, radius=half_diagonal)
    apertures = Apertures.around(points_near_labels, positions)

    dense = rows_where(apertures.radius < largest_radius).tolist()
    if not dense:
        raise NoEchoesError(
            f"they need {APERTURE_LABELS} labels within {largest_radius:.2g} m, and those span {usual_radius:.2g} m"
        )
    unambiguous = [row for row in dense if _highest_sidelobe(apertures, row, wavelength) < _HIGHEST_SIDELOBE]
    if not unambiguous:
        raise NoEchoesError("the labels lie on a line or on a raster, which hides the echoes' directions")
    return apertures.centre[unambiguous], step


def _highest_sidelobe(apertures: Apertures, row: int, wavelength: float) -> float:
    """The peak of one aperture's array factor |Σ taper · exp(j k Δw·δ)| / Σ taper, outside its main lobe.

    Δw is the difference of two directions, so its length is up to 2. The factor is symmetric, so half of them suffice.
    """
    offsets = apertures.offsets[row]
    taper = apertures.taper[row]
    radius = float(offsets[-1].norm())
    differences = direction_grid(radius, wavelength, longest=2.0).to(offsets.device)
    is_sidelobe = (differences.norm(dim=1) > wavelength / radius) & (differences[:, 0] >= 0)
    phases = (2 * torch.pi / wavelength) * differences[is_sidelobe] @ offsets.T
    return float((phasor(phases) * taper).sum(1).abs().max() / taper.sum())
