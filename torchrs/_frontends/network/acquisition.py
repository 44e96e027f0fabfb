"""Acquisition: from each first guess, the network corrects each stripe's delay and angles, for a triangulation."""

import torch
from torch import Tensor

from torchrs._base.batch import take
from torchrs._frontends.initializers.aiming import clocks_of, with_stripe_delays
from torchrs._frontends.initializers.delay import matched
from torchrs._frontends.initializers.start import Start
from torchrs._frontends.network.network import ACQUISITION_TAILS, EARLIER, OFFSETS, GeneralNetwork, Links
from torchrs._frontends.receiver.band import Band
from torchrs._frontends.receiver.observation import Observation
from torchrs._model.responses import delay_response, energy, phasor
from torchrs._model.tables import Tables
from torchrs._model.unknowns import Unknowns
from torchrs._positioning.likelihood import student_cost
from torchrs._positioning.observables import UNKNOWN_VALUE
from torchrs._positioning.triangulation import FloatSolution, PredictedValues, Triangulation
from torchrs._scene import SPEED_OF_LIGHT, extents
from torchrs._scene.layout import mounts

_WIDEST = 2.0  # a cell in a cosine, for an array with no length along that axis
_WEAK = 0.3  # the odds that a stripe shows no line of sight at the true place
THROUGH_WALL = -4.0  # added to the log-odds of a line of sight that the outline forbids


class Acquisition(Tables):
    """And the tables that lay a scene's arrays and band out in resolution cells."""

    cells: Tensor  # [N, 1 + A]
    antennas: Tensor  # [N]
    directive: Tensor  # [N]
    middle: Tensor  # [N, A] rad for a unit of cosine: from each array's phase reference to its centre
    swing: Tensor  # [N, A, M] rad a cell
    beams: Tensor  # [N, A × 7, M]
    taps: Tensor  # [10, K]
    offsets: Tensor  # [7] m: a patch's delays
    lead: Tensor  # [N, A, 1]: 1 for each array's longest axis, whose view gives the delay and the phase
    unseen: Tensor  # [N, 1 + A]

    def __init__(self, unknowns: Unknowns, network: GeneralNetwork) -> None:
        super().__init__()
        self.model = unknowns.model
        self.network = network
        self.triangulate = Triangulation(unknowns)
        scene = self.model.scene
        responses = self.model.responses
        axes = self.model.geometry.array_axes
        apertures = torch.tensor([mount.aperture[:axes].tolist() for mount in mounts(scene)], dtype=torch.float64)
        cells = (scene.wavelength / apertures).clamp_max(_WIDEST)
        live = responses.fitted[:, None]
        places = responses.carrier * responses.antennas.mT * live
        middle = places.sum(-1) / live.sum(-1)
        swing = (places - middle[..., None]) * live * cells[..., None]
        beams = phasor(-torch.tensor(OFFSETS)[:, None] * swing[:, :, None]).flatten(1, 2) * live
        delays = torch.tensor(OFFSETS + EARLIER, dtype=torch.float64) * extents.resolution(scene)
        self.own_delays = extents.has_own_delays(scene)
        self.keep(
            cells=torch.nn.functional.pad(cells, (1, 0), value=extents.resolution(scene)),
            antennas=responses.fitted.sum(-1).float(),
            directive=(self.model.gains.elements[1, :, 0] > 0).float(),
            middle=middle,
            swing=swing.float(),
            beams=torch.nn.functional.normalize(beams, dim=-1).to(torch.complex64),
            taps=delay_response(-delays, responses.centred, torch.complex64),
            offsets=delays[: len(OFFSETS)],
            lead=torch.eye(axes, dtype=torch.float32)[apertures.argmax(1), :, None],
            unseen=torch.nn.functional.pad(UNKNOWN_VALUE * (apertures == 0).double(), (1, 0)),
        )

    def links(self, predicted: PredictedValues) -> Links:
        distance = predicted.distance.float().clamp_min(0.3)
        expected = (self.model.gains.towards(predicted.parameters[:, :3]).float() / distance).square() * self.antennas
        return Links(
            cells=self.cells.float(),
            beams=self.beams,
            cosines=predicted.value[..., 1:].float(),
            distance=distance,
            rise=predicted.jacobian[..., 0, 2].float(),
            expected=expected,
            directive=self.directive,
        )

    def of_lead(self, values: Tensor) -> Tensor:
        """[B, N, A, ·] as the longest axis has it: [B, N, ·]."""
        return values[:, :, 0] if values.shape[2] == 1 else (values * self.lead).sum(2)

    def in_units(self, values: Tensor) -> Tensor:
        """Delays and cosines [B, N, A, 2] in cells, as [B, N, 1 + A] in metres and in cosines."""
        return torch.cat([self.of_lead(values)[..., :1], values[..., 1]], -1) * self.cells

    def variances(self, scale: Tensor, live: Tensor) -> Tensor:
        """[B, N, 1 + A], from scales [B, N, A, 2] in cells, for stripes that are `live` [B, N]."""
        return torch.where(live[..., None], self.in_units(scale).square() + self.unseen, UNKNOWN_VALUE)

    def predicted(self, band: Band, observation: Observation, position: Tensor, clock: Tensor) -> PredictedValues:
        """At positions [B, 3]. Stripes that have delays of their own find them first."""
        place = torch.cat([position, clock[:, None]], -1).double().nan_to_num(0, 0, 0)
        place = place.clamp(self.triangulate.box[0], self.triangulate.box[1])
        if not self.own_delays:
            return self.triangulate.predict(place)
        x = with_stripe_delays(band, observation, band.unknowns.vector(place[:, :3], place[:, 3]))
        return self.triangulate.predict(x[:, :4], band.unknowns.offsets(x)[..., :1] * self.triangulate.by_clock)

    def guessed(self, band: Band, observation: Observation, start: Start) -> PredictedValues:
        """At each of the S guesses, [B × S]."""
        count, guesses = start.position.shape[:2]
        if self.own_delays:
            each = take(observation, torch.arange(count * guesses, device=observation.y.device) // guesses)
        return self.predicted(
            band,
            each if self.own_delays else observation,
            start.position.flatten(0, 1),
            clocks_of(band, observation, start).flatten(),
        )

    def look(self, y: Tensor, predicted: PredictedValues) -> tuple[FloatSolution, Tensor]:
        """Correct S predictions [B × S] on the channels y [B, N, M, K]. Returns those, and log-likelihoods [B, S]."""
        total = (energy(y, 2) * y.shape[-1])[:, None].expand(-1, len(predicted) // len(y), -1).flatten(0, 1)
        correction = self.network.acquire(self._taps(y, predicted), total, self.links(predicted))
        log_odds = self.of_lead(correction.log_odds[..., None])[..., 0]
        variance = self.variances(correction.scale, total > 0) / log_odds.sigmoid()[..., None].clamp_min(1e-3)
        value = predicted.value + self.in_units(correction.step)
        found = self.triangulate(predicted, value, variance, ACQUISITION_TAILS, 2)
        # A stripe either shows a line of sight where the fit puts it, or is too weak to tell.
        fits = log_odds - student_cost(found.squared_residual, log_odds.new_full((), ACQUISITION_TAILS), 1).sum(-1)
        plan = self.model.geometry.plan
        place = found.predicted.parameters
        if len(plan.inner):
            fits = fits + THROUGH_WALL * ~plan.clear(place[:, None], self.model.geometry.anchors)
        score = ((fits.exp() + _WEAK).log() * (total > 0)).sum(-1) + self.triangulate.log_prior(place)
        return found, score.view(len(y), -1)

    def _taps(self, y: Tensor, predicted: PredictedValues) -> Tensor:
        """Channels [B, N, M, K], steered to the predictions [B × S], at `taps` from their delays: [B × S, N, M, 10]."""
        responses = self.model.responses
        spherical = self.model.geometry.spherical
        turn = delay_response(-predicted.value[..., :1].float(), responses.centred.float(), y.dtype)
        curvature = (
            spherical[..., 0] / predicted.distance[..., None] if self.model.geometry.wavefront == "spherical" else None
        )
        steering = responses.steering(predicted.value[..., None, 1:], curvature, y.dtype)
        # A guess at a time stays in the cache, and with the taps first, the steering vectors multiply whole rows.
        turns = turn.unflatten(0, (len(y), -1)).unbind(1)
        taps = torch.stack([(self.taps @ (y * own).flatten(0, 2).T).view(-1, *y.shape[:3]) for own in turns], 2)
        return (taps.flatten(1, 2) * steering[:, :, 0].conj()).movedim(0, -1)

    def start(self, band: Band, observation: Observation, coarse: Start) -> Start:
        """As an initializer gives them: the likeliest first."""
        y = matched(*band.for_search(observation)).to(torch.complex64)
        found, score = self.look(y, self.look(y, self.guessed(band, observation, coarse))[0].predicted)
        weight, order = score.softmax(-1).sort(descending=True)
        place, deviation = (
            values.unflatten(0, order.shape).take_along_dim(order[..., None], 1)
            for values in (found.predicted.parameters, found.covariance.diagonal(dim1=1, dim2=2).sqrt())
        )
        return Start(
            position=place[..., :3],
            clock_offset=place[..., 3] / SPEED_OF_LIGHT,
            weight=weight,
            position_std=deviation[..., :3],
            clock_std=deviation[..., 3] / SPEED_OF_LIGHT,
        )
