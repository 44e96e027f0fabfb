"""The general network as a front end. Every shape is fixed, and the host waits for nothing."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._frontends.front_end import Request
from torchrs._frontends.initializers.aiming import clock_towards
from torchrs._frontends.initializers.beams import beam_size
from torchrs._frontends.initializers.delay import matched
from torchrs._frontends.initializers.grid import HallSearch, PowerSearch
from torchrs._frontends.initializers.learned import LearnedInitializer
from torchrs._frontends.initializers.start import Start, led_by
from torchrs._frontends.network.acquisition import THROUGH_WALL
from torchrs._frontends.network.direct_path import DirectPath, fit_direct_path
from torchrs._frontends.network.network import Refinement
from torchrs._frontends.receiver.band import Band, Frame
from torchrs._frontends.receiver.dense import DenseMultipath
from torchrs._frontends.receiver.misfit import Leftover, MisfitTest
from torchrs._frontends.receiver.observation import Observation
from torchrs._model.responses import unit_rows, wrap
from torchrs._model.tables import Tables
from torchrs._positioning.estimate import Source
from torchrs._positioning.float_fit import float_fit
from torchrs._positioning.float_search import likeliest
from torchrs._positioning.locator import FrontEndOutput
from torchrs._positioning.observables import UNKNOWN_PHASE, Observables
from torchrs._positioning.reweighting import ROUNDS
from torchrs._positioning.triangulation import PredictedValues

_SURE = 8.0  # the log-odds that a line of sight is given at most: a stripe can be faulty too
_CAUTION = 0.5  # on the guesses' log-likelihoods, which take the stripes' multipath for independent
_GUESSES = 3  # of the search's are looked at. In twelve sets of traced and 3GPP rooms, a fourth adds no fix.
_FLOATS = 6000  # for each stripe: the guesses' patches and layers, and the cycle search's branches


@dataclass(kw_only=True)
class NetworkMeasured(FrontEndOutput):
    start: Start | None  # the float solution, and then the first guesses
    leftover: Leftover


class NetworkFrontEnd(Tables):
    """first guesses → acquisition → each stripe's fit → dense multipath → the fit again → refinement → measurements

    Without `corrects` the network only weighs the stripes.
    """

    def __init__(self, initializer: LearnedInitializer, misfit: MisfitTest, corrects: bool) -> None:
        super().__init__()
        assert initializer._acquisition is not None
        assert isinstance(initializer._grid._search, PowerSearch | HallSearch)
        self.acquisition = initializer._acquisition
        self.search = initializer._grid._search
        self.misfit = misfit
        self.corrects = corrects
        model = misfit.model
        self.apart = beam_size(model) / 4
        self.fixed = True  # whether a chunk of any size issues the same operations

    @property
    def floats(self) -> int:
        """How many a snapshot needs. Only the search slices its work, and only without fixed shapes."""
        return self.search.floats * self.fixed + _FLOATS * self.misfit.model.shape[0]

    def forward(self, band: Band, observation: Observation, request: Request) -> NetworkMeasured:
        band = band.rough
        with torch.no_grad():
            start, predicted, rival = self._acquire(band, observation, request)
        # An estimated height is at first too rough to lay the echoes out by.
        for _ in range(1 + (band.model.dimensions == 3)):
            seen, left = self.refine(band, observation, predicted)
            fit, predicted = float_fit(self.acquisition.triangulate, seen, predicted, ROUNDS, request.near)
        with torch.no_grad():
            diagnostics = self.misfit(band, observation, left, 1 if self.fixed else None).given_by(Source.NETWORK)
        if request.near is None:
            rival = rival + self.misfit.detector.odds_of_noise(left.snr)
        fit = replace(fit, probability=1 / (1 + rival))
        return NetworkMeasured(
            observables=seen,
            fit=fit,
            diagnostics=diagnostics,
            start=start and led_by(fit.parameters.detach(), start, self.apart),
            leftover=left,
        )

    def _acquire(
        self, band: Band, observation: Observation, request: Request
    ) -> tuple[Start | None, PredictedValues, Tensor]:
        """The first guesses, the best one after a second look, and the odds [B] of the best one elsewhere."""
        if request.near is not None:
            place = request.near[:, 0].clamp(band.unknowns.ue_box[0], band.unknowns.ue_box[1])
            clock = place[:, 0] if self.acquisition.own_delays else clock_towards(band, observation, place)
            return None, self.acquisition.predicted(band, observation, place, clock), torch.zeros_like(clock)
        y, pilots = band.for_search(observation)
        if (start := request.start) is None:
            start = self.search(y.to(torch.complex64), pilots, self.fixed)
        tried = start._map(lambda values: values[:, :_GUESSES]) if request.start is None else start
        if request.leading is not None:
            tried = led_by(request.leading, tried, 0.0)
        channel = matched(y, pilots).to(torch.complex64)
        found, score = self.acquisition.look(channel, self.acquisition.guessed(band, observation, tried))
        if tried.weight is not None:
            score = score + tried.weight.clamp_min(1e-6).log()
        best, rival = likeliest(found, _CAUTION * score, self.apart)
        return start, self.acquisition.look(channel, best)[0].predicted, rival

    def refine(self, band: Band, observation: Observation, predicted: PredictedValues) -> tuple[Observables, Leftover]:
        """Fit each stripe near the prediction, and let the network correct and weigh that fit."""
        frame = band.frame(observation, predicted.value[..., 0])
        network = self.acquisition.network
        steering, spectra, shares, visible = self._paths(band, frame, predicted)
        data = frame.data
        taps = band.spectra(self.acquisition.offsets, frame)

        # Until the noise is known, all of a stripe's energy counts as noise.
        level = (frame.inside + frame.stripe_outside) / frame.samples.clamp_min(1)
        residual = fit_direct_path(data, steering, spectra, shares, level).residual.to(band.dtype)
        dense = fitted = band.dense_multipath(frame, residual, shares.shape[-1])
        if band.estimates_dense(observation) and network.architecture.fits == "whitened":
            data, spectra, taps = (dense.whiten(rows.expand(*level.shape, -1, -1)) for rows in (data, spectra, taps))
        else:
            dense = replace(dense, passed=torch.ones_like(dense.passed))
        path = fit_direct_path(data, steering, spectra, shares, dense.noise)

        direct = steering[:, :, 0].to(torch.complex64)
        taps = unit_rows(taps).to(torch.complex64)
        refinement = network.refine(path, direct, taps, dense, frame.inside.float(), self.acquisition.links(predicted))
        if not self.corrects:
            refinement.bias = torch.zeros_like(refinement.bias)
        snr = (path.strength * (1 - path.overlap) / (dense.noise * dense.passed) * (frame.inside > 0)).sum(-1)
        left = Leftover(frame=frame, residual=residual, direct=steering[:, :, 0], dense=fitted, snr=snr)
        return self._observables(predicted, path, refinement, dense, frame.inside > 0, visible), left

    def _paths(self, band: Band, frame: Frame, predicted: PredictedValues) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """What `fit_direct_path` takes at a predicted place, and whether [B, N] the outline allows a line of sight."""
        model = band.model
        position = predicted.parameters[:, :3]
        rays = model.geometry.rays(position)
        visible = model.geometry.visible(position)
        steering = model.responses.steering(
            rays.cosines + predicted.offsets[:, :, None, 1:], rays.curvature, band.dtype
        )
        steering = steering * frame.weight[:, :, None]
        spectra = band.spectra(rays.length - rays.length[..., :1], frame)
        direct = steering[:, :, :1]
        spectrum = spectra[:, :, :1]
        by_delay = band.slope(frame).expand_as(spectrum) * band.resolution
        return (
            torch.cat([steering, direct, direct * 1j * self.acquisition.swing], 2),
            torch.cat([spectra, by_delay, spectrum.expand(-1, -1, rays.cosines.shape[-1], -1)], 2),
            model.expected_shares(position, rays, visible),
            visible[..., 0],
        )

    def _observables(
        self,
        predicted: PredictedValues,
        path: DirectPath,
        refinement: Refinement,
        dense: DenseMultipath,
        live: Tensor,
        visible: Tensor,
    ) -> Observables:
        """From resolution cells to metres, cosines and radians."""
        units = self.acquisition
        bias = units.of_lead(refinement.bias)[..., 2]
        scale = units.of_lead(refinement.scale)[..., 2]
        tails, log_odds = units.of_lead(torch.stack([refinement.tails, refinement.log_odds], -1)).double().unbind(-1)
        # A network that is surer than the noise allows leans on the prediction, which came from the same snapshot. So
        # its correction counts by the share of its variance that is not noise.
        noise = path.variance * dense.noise[..., None]
        variance = units.variances(refinement.scale, live)
        share = (1 - noise[..., :-1] * units.cells.square() / variance).clamp_min(0)
        step = torch.addcmul(path.step * units.cells, share, units.in_units(refinement.bias[..., :2]))
        drift = path.drift / units.cells - pad(units.middle, (1, 0))
        return Observables(
            value=predicted.value + step,
            variance=variance,
            phase=wrap(path.gain.angle() + bias + (drift * step).sum(-1))[..., None],
            phase_jacobian=(drift + units.in_units(refinement.slope * units.lead) / units.cells.square())[:, :, None],
            phase_variance=torch.where(live, scale.double().square(), UNKNOWN_PHASE)[..., None],
            thermal_variance=(noise[..., -1:] * dense.passed[..., None]).clamp_max(UNKNOWN_PHASE),
            dof=tails,
            line_of_sight=(log_odds + THROUGH_WALL * ~visible).clamp_max(_SURE).sigmoid() * live,
        )
