"""A scene's arrays and band in resolution cells, which is how the network sees them.

A cell is c / bandwidth metres of delay, or wavelength / aperture of a direction cosine. The network sees a patch of 7
delays by 7 beams around a predicted line of sight, at the `PATCH_OFFSETS`, and 3 `EARLIER_DELAYS`. It looks along each
of an array's A axes in turn, and answers for each with a delay and that axis's cosine.

A prediction has the `parameters` [·, 4] m, a position and a clock offset. Its `value` [·, N, 1 + A] is each stripe's
pseudo-range and cosines, and its `jacobian` their derivative by the parameters.

In the model's `responses`, `carrier` is the carrier's wavenumber, and `centred` [K] each column's, counted from the
band's centre. `antennas` [N or 1, M, A] m lie along the arrays' axes, and `has_antenna` [N, M] is false for the padding
of a smaller array. The `delay_response` to a length is exp(−j wavenumber · length).
"""

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchrs._frontends.network.network import EARLIER_DELAYS, PATCH_OFFSETS, RayContext
from torchrs._model.responses import delay_response, phasor
from torchrs._model.signal import SignalModel
from torchrs._model.tables import Tables
from torchrs._positioning.observables import UNKNOWN_VALUE
from torchrs._positioning.triangulation import PredictedValues
from torchrs._scene import extents
from torchrs._scene.layout import mounts

_WIDEST_CELL = 2.0  # of a cosine, which is its whole range: for an array with no length along that axis
_NEAREST_RANGE = 0.3  # m, where the inverse-distance law ends. A design choice: it bounds the network's inputs


class CellLayout(Tables):
    """Makes the network's inputs for a scene, and brings its answers back to metres and cosines."""

    cells: Tensor  # [N, 1 + A]: a cell's size in delay (m) and in each cosine
    antennas: Tensor  # [N]: their number
    is_directive: Tensor  # [N]: 1 where the element pattern is known, and else 0
    centre_phase: Tensor  # [N, A] rad for a unit of cosine: from each array's phase reference to its centre
    antenna_phase: Tensor  # [N, A, M] rad for a cell of cosine: from each array's centre to its antennas
    beams: Tensor  # [N, A × 7, M]: the patch's beams along each axis, conjugated and of unit norm
    delay_filters: Tensor  # [10, K]: matched to `PATCH_OFFSETS` and `EARLIER_DELAYS`
    patch_delays: Tensor  # [7] m: `PATCH_OFFSETS`
    is_longest_axis: Tensor  # [N, A, 1]: 1 for each array's longest axis, whose view gives the delay and the phase
    blind_variance: Tensor  # [N, 1 + A]: very large for a cosine along which an array has no length, and else 0

    def __init__(self, model: SignalModel) -> None:
        super().__init__()
        self.model = model
        scene = model.scene
        responses = model.responses
        axes = model.geometry.array_axes
        apertures = torch.tensor([mount.aperture[:axes].tolist() for mount in mounts(scene)], dtype=torch.float64)
        cosine_cells = (scene.wavelength / apertures).clamp_max(_WIDEST_CELL)
        has_antenna = responses.has_antenna[:, None]
        phase_per_cosine = responses.carrier * responses.antennas.mT * has_antenna
        centre_phase = phase_per_cosine.sum(-1) / has_antenna.sum(-1)
        antenna_phase = (phase_per_cosine - centre_phase[..., None]) * has_antenna * cosine_cells[..., None]
        beams = phasor(-torch.tensor(PATCH_OFFSETS)[:, None] * antenna_phase[:, :, None]).flatten(1, 2) * has_antenna
        delays = torch.tensor(PATCH_OFFSETS + EARLIER_DELAYS, dtype=torch.float64) * extents.resolution(scene)
        self.keep(
            cells=pad(cosine_cells, (1, 0), value=extents.resolution(scene)),
            antennas=responses.has_antenna.sum(-1).float(),
            is_directive=(model.gains.elements[1, :, 0] > 0).float(),  # it then has a front-to-back ratio
            centre_phase=centre_phase,
            antenna_phase=antenna_phase.float(),
            beams=normalize(beams, dim=-1).to(torch.complex64),
            delay_filters=delay_response(-delays, responses.centred, torch.complex64),
            patch_delays=delays[: len(PATCH_OFFSETS)],
            is_longest_axis=torch.eye(axes, dtype=torch.float32)[apertures.argmax(1), :, None],
            blind_variance=pad(UNKNOWN_VALUE * (apertures == 0).double(), (1, 0)),
        )

    def links(self, predicted: PredictedValues) -> RayContext:
        """What the scene says of the rays to the predicted positions.

        `expected` is the power that range and element pattern give, summed over a stripe's antennas, but for a factor
        that all stripes share.
        """
        distance = predicted.distance.float().clamp_min(_NEAREST_RANGE)
        element_gain = self.model.gains.towards(predicted.parameters[:, :3]).float()
        return RayContext(
            cells=self.cells.float(),
            beams=self.beams,
            cosines=predicted.value[..., 1:].float(),
            distance=distance,
            rise=predicted.jacobian[..., 0, 2].float(),  # the range's derivative by the height
            expected=(element_gain / distance).square() * self.antennas,
            directive=self.is_directive,
        )

    def taps(self, channel: Tensor, predicted: PredictedValues) -> Tensor:
        """The antennas' gains [B × S, N, M, 10] at ten delays around S predictions, for channels [B, N, M, K].

        Each is a matched filter's output, times the conjugate steering vector. So a line of sight at the prediction has
        the same phase at all antennas.
        """
        responses = self.model.responses
        geometry = self.model.geometry
        derotations = delay_response(-predicted.value[..., :1].float(), responses.centred.float(), channel.dtype)
        curvature = None
        if geometry.wavefront == "spherical":
            is_spherical = geometry.spherical[..., 0]  # [N, 1], as 0 or 1
            curvature = is_spherical / predicted.distance[..., None]
        steering = responses.steering(predicted.value[..., None, 1:], curvature, channel.dtype)  # [B × S, N, 1, M]
        # A guess at a time stays in the cache, and with the delays first, the steering vectors multiply whole rows.
        by_guess = []
        for derotation in derotations.unflatten(0, (len(channel), -1)).unbind(1):
            filtered = self.delay_filters @ (channel * derotation).flatten(0, 2).T
            by_guess.append(filtered.view(-1, *channel.shape[:3]))
        taps = torch.stack(by_guess, 2).flatten(1, 2)
        return (taps * steering[:, :, 0].conj()).movedim(0, -1)

    def along_longest_axis(self, values: Tensor) -> Tensor:
        """Of the network's answers [B, N, A, ·] for each axis, those [B, N, ·] for each array's longest."""
        return values[:, :, 0] if values.shape[2] == 1 else (values * self.is_longest_axis).sum(2)

    def from_cells(self, values: Tensor) -> Tensor:
        """A delay in metres and A cosines, [B, N, 1 + A], from each axis's delay and cosine [B, N, A, 2] in cells."""
        return torch.cat([self.along_longest_axis(values)[..., :1], values[..., 1]], -1) * self.cells

    def variances(self, scale: Tensor, is_live: Tensor) -> Tensor:
        """The variances [B, N, 1 + A] of delay and cosines, from scales [B, N, A, 2] in cells. `is_live` is [B, N]."""
        return torch.where(is_live[..., None], self.from_cells(scale).square() + self.blind_variance, UNKNOWN_VALUE)
