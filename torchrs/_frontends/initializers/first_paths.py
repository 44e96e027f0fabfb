"""First guesses from each stripe's first path, for a signal that is strong enough to show one. No grid is needed."""

import torch
from torch import Tensor

from torchrs._frontends.initializers.beams import beam_power
from torchrs._frontends.initializers.delay import DelayProfile
from torchrs._frontends.initializers.start import Start
from torchrs._model.responses import delay_response, energy
from torchrs._model.signal import SignalModel
from torchrs._model.tables import Tables
from torchrs._model.unknowns import Unknowns
from torchrs._positioning.float_search import FloatSearch
from torchrs._positioning.observables import UNKNOWN_VALUE
from torchrs._positioning.triangulation import Triangulation
from torchrs._scene import SPEED_OF_LIGHT, Scene, extents
from torchrs._scene.layout import mounts

_FIRST = 0.06  # of the strongest peak's power: just above a sinc's first sidelobe, 0.047
_OVERSAMPLING = 4  # of the delays and the beams
_DEVIATION = 1 / (_OVERSAMPLING * 12**0.5)  # resolution cells: the rounding of a first path's delay and angle
_REPEAT_PENALTY = 1e-3  # of a peak's power, a whole period away: more than rounding, and less than any real difference
_STRONG = 25.0  # the SNR of a first path: noise reaches it about once in 10¹⁰ cells


def suits_first_paths(scene: Scene) -> bool:
    """In a hall, a grid over the floor would cost more than all else."""
    return extents.is_hall(scene) and extents.gives_angles(scene) and not extents.has_own_delays(scene)


class FirstPaths(Tables):
    cosines: Tensor  # [U, A]
    beams: Tensor  # [N or 1, U, M]
    variance: Tensor  # [N, 1 + A]

    def __init__(self, model: SignalModel, starts: int) -> None:
        super().__init__()
        scene = model.scene
        axes = model.geometry.array_axes
        self.starts = starts
        self.profile = DelayProfile(model)
        self.search = FloatSearch(Triangulation(Unknowns(model)))
        self.fewest = model.dimensions + 1
        self.latest_echo = 2 * extents.diagonal(scene)  # m behind a first path, of those that may be the strongest
        lengths = torch.tensor([mount.aperture[:axes].tolist() for mount in mounts(scene)]) / scene.wavelength
        sides = (_OVERSAMPLING * lengths.amax(0)).ceil().clamp(1, 4096 ** (1 / axes) // 2)
        lattice = torch.cartesian_prod(*(torch.arange(-side, side + 1).double() / side for side in sides)).view(
            -1, axes
        )
        cosines = lattice[lattice.norm(dim=-1) <= 1].expand(len(model.responses.antennas), -1, -1)
        cells = torch.cat([torch.full_like(lengths[:, :1], extents.resolution(scene)), 1 / lengths], 1)
        self.keep(
            cosines=cosines[0],
            beams=model.responses.steering(cosines, None, torch.complex64),
            variance=(_DEVIATION * cells.double()).square().clamp_max(UNKNOWN_VALUE),
        )

    def forward(self, y: Tensor, pilots: Tensor) -> tuple[Start, Tensor]:
        """The guesses, and where [B] enough stripes show a first path above the noise for them to hold."""
        delay, noise = self._first_delays(y, pilots)
        turn = delay_response(-delay, self.profile.responses.centred, y.dtype) * pilots.conj().to(y.dtype)
        arrival = (y @ turn[..., None])[..., 0]
        strength, beam = beam_power(self.beams, arrival.transpose(0, 1)).permute(2, 0, 1).max(-1)
        strength = strength / (arrival != 0).sum(-1).clamp_min(1)
        # The larger the share of a stripe's energy that its first path holds, the likelier that is a line of sight.
        clear = (strength / (energy(y, 2) + 1e-30)).clamp_max(0.9).double()
        value = torch.cat([delay[..., None], self.cosines[beam]], -1)
        found, score = self.search(value, self.variance.expand_as(value), clear, self.starts)

        order = score.argsort(1, descending=True)
        place = found.predicted.parameters.unflatten(0, score.shape).take_along_dim(order[..., None], 1)
        start = Start(
            position=place[..., :3], clock_offset=place[..., 3] / SPEED_OF_LIGHT, weight=torch.ones_like(score)
        )
        return start, (strength > _STRONG * noise).sum(-1) >= self.fewest

    def _first_delays(self, y: Tensor, pilots: Tensor) -> tuple[Tensor, Tensor]:
        """Each stripe's first peak [B, N] m, all in one period, and the noise floor [B, N] of an antenna's profile."""
        profile = self.profile.per_delay(y, pilots)
        period = self.profile.period
        size = profile.shape[-1]
        top = profile.amax(-1, keepdim=True)
        strongest = _strongest_in_one_repeat(profile)
        floor = profile.sort(-1).values[..., size // 4, None]
        peaks = (profile >= profile.roll(1, -1)) & (profile >= profile.roll(-1, -1))
        peaks = peaks & (profile - floor >= (_FIRST * (top - floor)).maximum(torch.minimum(2 * floor, top - floor)))
        ahead = (strongest - torch.arange(size, device=y.device)) % size
        may_be_first = peaks & (ahead < min(size // 4, self.latest_echo / period * size))
        first = (strongest[..., 0] - (ahead * may_be_first).amax(-1)).double() * (period / size)
        loudest = first.gather(1, top[..., 0].argmax(1, keepdim=True))
        # Every other stripe's line of sight is later than the loudest one's, or a little earlier.
        return loudest + (first - loudest + period / 4) % period - period / 4, floor[..., 0] / y.shape[2]


def _strongest_in_one_repeat(profile: Tensor) -> Tensor:
    """Each stripe's highest bin [B, N, 1]. A comb repeats the `profile` [B, N, D], so all take one repeat."""
    size = profile.shape[-1]
    loudest = profile.amax(1).argmax(-1)[:, None, None]
    apart = ((torch.arange(size, device=profile.device) - loudest + size // 2) % size - size // 2).abs()
    return (profile * (1 - _REPEAT_PENALTY / size * apart)).argmax(-1, keepdim=True)
