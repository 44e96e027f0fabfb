"""What a scene's network sees: each stripe's angle-delay magnitudes, with scale, phase and clock removed.

Here U counts the beams, and D the delays. The anchor is a delay in the midst of the paths, which follows the clock.
"""

import math

import torch
from torch import Tensor

from torchrs._frontends.initializers.beams import beam_power
from torchrs._frontends.initializers.delay import DelayProfile
from torchrs._model.responses import energy
from torchrs._model.signal import SignalModel
from torchrs._model.tables import Tables
from torchrs._scene.layout import Vectors, mounts

# Roughly the mean magnitude of a map whose mean power is 1. It is taken off, so that the features are about zero. A
# design choice, which stored networks were trained with.
MEAN_MAGNITUDE = 0.7
# Share of the stripes' mean level that is added to each. A design choice, which bounds a silent stripe's features.
_LEAST_LEVEL = 1e-3


def fan_cosines(model: SignalModel, beams: int) -> Tensor:
    """The directions [N or 1, U, A] of so many `beams` for each array, spread evenly over its direction cosines.

    The first axis is 1 where all stripes have the same array.
    """
    arrays = mounts(model.scene)[: len(model.responses.antennas)]
    cosines = torch.stack([_fan(mount.aperture, beams) for mount in arrays])
    return cosines[..., : model.geometry.array_axes].to(model.device)


def _fan(aperture: Vectors, beams: int) -> Tensor:
    """Direction cosines [U, 3] of so many `beams`, for an array with an `aperture` [3] m along its three axes.

    Those axes run along the array, up it, and the way it faces. The first two cosines lie on an even grid from −1 to 1,
    whose columns and rows are in the ratio of the array's width and height. The third completes a unit vector.
    """
    width = max(aperture[0], aperture[2])
    height = aperture[1]
    if not height:
        rows = 1
    elif not width:
        rows = beams
    else:
        rows = min(max(round(math.sqrt(beams * height / width)), 1), beams)
    columns = beams // rows
    numbers = torch.arange(beams, dtype=torch.float64)
    along = (numbers % columns + 0.5) * (2 / columns) - 1
    up = (numbers // columns % rows + 0.5) * (2 / rows) - 1
    forward = (1 - along.square() - up.square()).clamp_min(0).sqrt()
    return torch.stack([along, up, forward], -1)


class Features(Tables):
    """F features of each stripe: its magnitudes over so many `delays` and `beams`, and two levels.

    The delays begin `first_delay` metres behind the snapshot's anchor. A stored network depends on this computation,
    so a change here needs a new checkpoint version.
    """

    beams: Tensor  # [N or 1, U, M]: the steering vectors of plane waves
    bins: Tensor  # [D] m behind the anchor

    def __init__(self, model: SignalModel, beams: int, delays: int, first_delay: float, delay_step: float) -> None:
        super().__init__()
        self.size = beams * delays + 2  # F
        self.profile = DelayProfile(model)
        self.has_stripe_delays = model.scene.sync == "none"
        self.keep(
            beams=model.responses.steering(fan_cosines(model, beams), curvature=None, dtype=torch.complex64),
            bins=first_delay + delay_step * torch.arange(delays, dtype=torch.float64),
        )

    def forward(self, y: Tensor, pilots: Tensor) -> tuple[Tensor, Tensor]:
        """Features [B, N, F], and the anchor delay [B] m that they are relative to.

        Where the stripes share no clock, each has its own anchor, and the first stripe's is returned.
        """
        y = y.to(torch.complex64)
        anchor = self.profile.anchors(y, pilots, self.has_stripe_delays)
        return self.behind(y, pilots, anchor), anchor[:, 0]

    def behind(self, y: Tensor, pilots: Tensor, anchor: Tensor) -> Tensor:
        """Features [B, N, F] at delays behind an `anchor` [B, N or 1] m, for snapshots [B, N, M, K] and pilots [K].

        A stripe's map is |aᴴ g|², for each beam's steering vector a and the antennas' gains g at each delay. Its level
        is that map's mean. The features are √(map / level) less its typical value, and then the logs of two ratios: of
        the level to the mean of all stripes' levels, and to the stripe's power on one subcarrier. The second tells the
        network how noisy the map is.
        """
        gains = self.profile.transform(y, pilots, anchor, self.bins)
        maps = beam_power(self.beams, gains.mT).mT.flatten(2)
        level = maps.mean(-1, keepdim=True)
        mean_level = level.mean(1, keepdim=True).clamp_min(1e-30)
        level = level + _LEAST_LEVEL * mean_level
        stripe_power = energy(y, axes=2)[..., None] / y.shape[-1] + _LEAST_LEVEL * mean_level
        magnitudes = (maps / level).sqrt_().sub_(MEAN_MAGNITUDE)
        return torch.cat([magnitudes, (level / mean_level).log(), (level / stripe_power).log()], -1)
