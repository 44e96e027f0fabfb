"""First guesses from each stripe's first path, for a signal that is strong enough to show one. No grid is needed.

Each stripe gives the delay of the first peak of its power delay profile, which has D bins over one period. It also
gives the direction of the strongest of U beams at that delay. A triangulation that is robust to blocked stripes turns
those into positions and clock offsets.
"""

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

_WEAKEST_FIRST_PEAK = 0.06  # share of the strongest peak's power: just above a sinc's first sidelobe, 0.047
_OVERSAMPLING = 4  # count of delays and of beams to a resolution cell. A design choice between accuracy and time
_ROUNDING_STD = 1 / (_OVERSAMPLING * 12**0.5)  # resolution cells: a uniform error over one such step
_MOST_BEAMS = 4096  # count, roughly. A design choice, which bounds the time for panels over 8 wavelengths a side
# Share of a peak's power that it loses a whole period away: more than rounding, and less than any real difference.
_REPEAT_PENALTY = 1e-3
# Of a first path, over the profile's lower quartile. Noise reaches 25 times its mean with the probability exp(−25). The
# quartile lies under that mean, so noise passes more often, most of all with few antennas.
_STRONG_SNR = 25.0
_MOST_CLEAR = 0.9  # probability of a line of sight. A design choice: the search must be able to drop any stripe


def suits_first_paths(scene: Scene) -> bool:
    """Whether to guess from first paths. In a hall, a grid over the floor would cost more than all else."""
    return extents.is_hall(scene) and extents.gives_angles(scene) and not extents.has_stripe_delays(scene)


class FirstPaths(Tables):
    """Returns so many `starts` for each snapshot."""

    cosines: Tensor  # [U, A]: the beams' directions
    beams: Tensor  # [N or 1, U, M]: their steering vectors
    variance: Tensor  # [N, 1 + A]: of a first path's delay in m², and of its cosines

    def __init__(self, model: SignalModel, starts: int) -> None:
        super().__init__()
        scene = model.scene
        axes = model.geometry.array_axes
        arrays = len(model.responses.antennas)
        self.starts = starts
        self.profile = DelayProfile(model)
        self.search = FloatSearch(Triangulation(Unknowns(model)))
        self.fewest_stripes = model.dimensions + 1
        self.latest_echo = 2 * extents.diagonal(scene)  # m: the most that the strongest path may lie behind the first
        # In wavelengths, [N, A].
        apertures = torch.tensor([mount.aperture[:axes].tolist() for mount in mounts(scene)]) / scene.wavelength
        cosines = _cosine_lattice(apertures.amax(0))
        cells = torch.cat([torch.full_like(apertures[:, :1], extents.resolution(scene)), 1 / apertures], 1)
        # An array with no length along an axis has an infinite cell there, and gets the variance of an unknown value.
        self.keep(
            cosines=cosines,
            beams=model.responses.steering(cosines.expand(arrays, -1, -1), None, torch.complex64),
            variance=(_ROUNDING_STD * cells.double()).square().clamp_max(UNKNOWN_VALUE),
        )

    def forward(self, y: Tensor, pilots: Tensor) -> tuple[Start, Tensor]:
        """The guesses, and whether [B] enough stripes show a first path above the noise for them to hold.

        `y` is [B, N, M, K], with unit-norm `pilots` [K]. A first path's energy is its beam's power divided by the
        number of live antennas.
        """
        delay, noise = self._first_delays(y, pilots)
        derotation = delay_response(-delay, self.profile.responses.centred, y.dtype) * pilots.conj().to(y.dtype)
        arrival = (y @ derotation[..., None])[..., 0]
        best_beam_power, beam = beam_power(self.beams, arrival.transpose(0, 1)).permute(2, 0, 1).max(-1)
        path_energy = best_beam_power / (arrival != 0).sum(-1).clamp_min(1)
        # The larger the share of a stripe's energy that its first path holds, the likelier that is a line of sight.
        line_of_sight = (path_energy / (energy(y, 2) + 1e-30)).clamp_max(_MOST_CLEAR).double()
        measured = torch.cat([delay[..., None], self.cosines[beam]], -1)
        solutions, score = self.search(measured, self.variance.expand_as(measured), line_of_sight, self.starts)

        order = score.argsort(1, descending=True)
        parameters = solutions.predicted.parameters.unflatten(0, score.shape).take_along_dim(order[..., None], 1)
        start = Start(
            position=parameters[..., :3],
            clock_offset=parameters[..., 3] / SPEED_OF_LIGHT,
            weight=torch.ones_like(score),
        )
        return start, (path_energy > _STRONG_SNR * noise).sum(-1) >= self.fewest_stripes

    def _first_delays(self, y: Tensor, pilots: Tensor) -> tuple[Tensor, Tensor]:
        """Each stripe's first peak [B, N] m, all in one period, and the noise floor [B, N] of an antenna's profile.

        The first peak is the earliest path that lies before the strongest by less than `latest_echo` and less than a
        quarter of the period.
        """
        profile = self.profile.per_delay(y, pilots)
        period = self.profile.period
        size = profile.shape[-1]
        top = profile.amax(-1, keepdim=True)
        strongest = _strongest_in_one_repeat(profile)
        floor = profile.sort(-1).values[..., size // 4, None]  # the lower quartile

        bins_ahead = (strongest - torch.arange(size, device=y.device)) % size
        is_near_enough = bins_ahead < min(size // 4, self.latest_echo / period * size)
        may_be_first = _is_path(profile, top, floor) & is_near_enough
        first = (strongest[..., 0] - (bins_ahead * may_be_first).amax(-1)).double() * (period / size)

        # Every other stripe's line of sight is later than the loudest one's, or up to a quarter period earlier.
        loudest = first.gather(1, top[..., 0].argmax(1, keepdim=True))
        in_one_period = loudest + (first - loudest + period / 4) % period - period / 4
        return in_one_period, floor[..., 0] / y.shape[2]


def _cosine_lattice(aperture: Tensor) -> Tensor:
    """Direction cosines [U, A] on a lattice in the unit ball, for an array with an `aperture` [A] in wavelengths."""
    axes = len(aperture)
    steps_per_unit = (_OVERSAMPLING * aperture).ceil().clamp(1, _MOST_BEAMS ** (1 / axes) // 2)
    ticks = [torch.arange(-steps, steps + 1).double() / steps for steps in steps_per_unit]
    lattice = torch.cartesian_prod(*ticks).view(-1, axes)
    return lattice[lattice.norm(dim=-1) <= 1]


def _is_path(profile: Tensor, top: Tensor, floor: Tensor) -> Tensor:
    """A mask [B, N, D] of a profile's local maxima that are neither sidelobes of its `top` nor noise on its `floor`.

    Above the floor, a path has `_WEAKEST_FIRST_PEAK` of the top's height, and twice the floor's. The top always is one.
    """
    is_maximum = (profile >= profile.roll(1, -1)) & (profile >= profile.roll(-1, -1))
    top_height = top - floor
    above_noise = torch.minimum(2 * floor, top_height)
    return is_maximum & (profile - floor >= (_WEAKEST_FIRST_PEAK * top_height).maximum(above_noise))


def _strongest_in_one_repeat(profile: Tensor) -> Tensor:
    """Each stripe's highest bin [B, N, 1] of the `profile` [B, N, D].

    Pilots on a comb repeat the profile within the period. A slight penalty on the distance from the loudest stripe's
    peak makes all stripes take the same repeat.
    """
    size = profile.shape[-1]
    loudest = profile.amax(1).argmax(-1)[:, None, None]
    distance = ((torch.arange(size, device=profile.device) - loudest + size // 2) % size - size // 2).abs()
    return (profile * (1 - _REPEAT_PENALTY / size * distance)).argmax(-1, keepdim=True)
