"""The labels around each patch's centre, which act as one large antenna array: a synthetic aperture.

Over that aperture a path's phase tells the direction in which it leaves the UE. So the labels must lie as a good
array's elements do: within a few wavelengths, and neither on a line nor on a coarse raster.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._base.batch import Batch, rows_where
from torchrs._model.responses import phasor
from torchrs._site.radio_map.labels import lattice_around

NEIGHBOURS = 40  # labels in an aperture. More resolve more paths, but echoes come and go behind edges.
_WIDEST = 20.0  # wavelengths: the radius of an aperture at most
_TAPER = 1.2  # nepers: the weight falls by this much from the centre to the rim
_STEP = 0.65  # of the usual radius: the distance between two patches' centres
_LEAST_STEP = 6.0  # wavelengths: denser patches would cost much time for little gain
_HIGHEST_SIDELOBE = 0.8  # of the main lobe's amplitude. Random places stay under about 0.6.
_SAMPLES = 2.8  # directions for each λ / radius, which is about the main lobe's width


class NoEchoesError(Exception):
    """Why a radio map gets no echoes. It is then built without them."""


@dataclass(kw_only=True)
class Apertures(Batch):
    centre: Tensor  # [C, 2] m
    labels: Tensor  # [C, J]: the numbers of the nearest
    offsets: Tensor  # [C, J, 2] m from the centre
    taper: Tensor  # [C, J]

    @classmethod
    def around(cls, centre: Tensor, place: Tensor) -> "Apertures":
        """At each `centre` [C, 2] m, from the labels at `place` [L, 2] m."""
        distance, labels = torch.cdist(centre, place).topk(NEIGHBOURS, largest=False)
        taper = (-_TAPER * (distance / distance[:, -1:]).square()).exp()
        return cls(centre=centre, labels=labels, offsets=(place[labels] - centre[:, None]).float(), taper=taper.float())

    @property
    def radius(self) -> Tensor:
        """[C] m."""
        return self.offsets[:, -1].norm(dim=-1)


def direction_grid(radius: float, wavelength: float, reach: float = 1.0) -> Tensor:
    """The values w [G, 2] up to the length `reach`, as densely as an aperture of that `radius` in metres needs them."""
    count = max(round(_SAMPLES * reach * radius / wavelength), 4)
    side = torch.linspace(-reach, reach, 2 * count + 1, dtype=torch.float32, device="cpu")
    grid = torch.cartesian_prod(side, side)
    return grid[grid.norm(dim=1) < reach * (1 + 0.5 / count)]


def patch_centres(place: Tensor, wavelength: float) -> tuple[Tensor, float]:
    """The centres [C, 2] m at which labels at `place` [L, 2] m form a good aperture, and their lattice's step in m."""
    if len(place) < NEIGHBOURS:
        raise NoEchoesError(f"they need {NEIGHBOURS} labels that are a wavelength or more apart")
    widest = _WIDEST * wavelength
    sample = place[:: len(place) // 512 + 1]
    usual_radius = float(Apertures.around(sample, place).radius.median())
    step = max(_STEP * min(usual_radius, widest), _LEAST_STEP * wavelength)
    apertures = Apertures.around(lattice_around(place, step, step / 2**0.5), place)
    dense = rows_where(apertures.radius < widest).tolist()
    if not dense:
        raise NoEchoesError(f"they need {NEIGHBOURS} labels within {widest:.2g} m, and those span {usual_radius:.2g} m")
    good = [number for number in dense if _highest_sidelobe(apertures, number, wavelength) < _HIGHEST_SIDELOBE]
    if not good:
        raise NoEchoesError("the labels lie on a line or on a raster, which hides the echoes' directions")
    return apertures.centre[good], step


def _highest_sidelobe(apertures: Apertures, number: int, wavelength: float) -> float:
    """Of one aperture's array factor, over all differences of two directions."""
    offsets = apertures.offsets[number]
    taper = apertures.taper[number]
    radius = float(offsets[-1].norm())
    differences = direction_grid(radius, wavelength, 2.0).to(offsets.device)
    outside_main_lobe = (differences.norm(dim=1) > wavelength / radius) & (differences[:, 0] >= 0)
    phases = (2 * torch.pi / wavelength) * differences[outside_main_lobe] @ offsets.T
    return float((phasor(phases) * taper).sum(1).abs().max() / taper.sum())
