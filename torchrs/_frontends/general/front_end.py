"""The general network as a front end. Without scatterers every shape is fixed, and the host waits for nothing."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import padded
from torchrs._base.fusing import OneSize, fused
from torchrs._frontends.front_end import FrontEnd, Located, Measured, Request
from torchrs._frontends.general.acquisition import THROUGH_WALL
from torchrs._frontends.general.direct_path import DirectPath, fit_direct_path
from torchrs._frontends.general.network import Refinement
from torchrs._frontends.initializers.aiming import clock_towards
from torchrs._frontends.initializers.beams import beam_size
from torchrs._frontends.initializers.delay import matched
from torchrs._frontends.initializers.grid import HallSearch, PowerSearch
from torchrs._frontends.initializers.learned import LearnedInitializer
from torchrs._frontends.receiver.band import Band, Frame
from torchrs._frontends.receiver.dense import DenseMultipath
from torchrs._frontends.receiver.detection import Detector
from torchrs._frontends.receiver.misfit import MisfitTest
from torchrs._frontends.receiver.observation import Observation
from torchrs._frontends.solver import priors
from torchrs._frontends.solver.scatterers import Mapper
from torchrs._model.responses import unit_rows, wrap
from torchrs._positioning.float_search import likeliest
from torchrs._positioning.locator import Locator
from torchrs._positioning.observables import UNKNOWN, Observables
from torchrs._positioning.report import Diagnostics
from torchrs._positioning.triangulation import Prediction

_SURE = 8.0  # the log-odds that a line of sight is given at most: a stripe can be faulty too
_CAUTION = 0.5  # on the guesses' log-likelihoods, which take the stripes' multipath for independent
_GUESSES = 3  # of the search's are looked at. In twelve sets of traced and 3GPP rooms, a fourth adds no fix.
_FLOATS = 6000  # for each stripe: the guesses' patches and layers, and the cycle search's branches


@dataclass
class _Paths:
    """The responses that `fit_direct_path` takes, at a predicted place."""

    steering: Tensor  # [B, N, P, M]
    spectra: Tensor  # [B, N, P, Q]
    shares: Tensor  # [B, N, L]
    visible: Tensor  # [B, N]: whether the room's outline allows the line of sight


class NetworkFrontEnd(FrontEnd):
    """first guesses → acquisition → each stripe's fit → dense multipath → the fit again → refinement → measurements

    Scatterers are mapped afterwards, and do not move the UE. Without `corrects` the network only weighs the stripes.
    """

    def __init__(
        self, locator: Locator, initializer: LearnedInitializer, mapper: Mapper, misfit: MisfitTest, corrects: bool
    ) -> None:
        super().__init__(locator)
        assert initializer._acquisition is not None and isinstance(initializer._grid._search, PowerSearch | HallSearch)
        self.acquisition, self.search = initializer._acquisition, initializer._grid._search
        self.mapper, self.misfit, self.corrects, model = mapper, misfit, corrects, locator.model
        self.floats = self.search.floats + _FLOATS * model.shape[0]  # for each snapshot: this path slices no work
        self.detector, self.apart = Detector(model.scene), beam_size(model) / 4
        self.followed, self.chunk = OneSize(), 0  # the batch sizes that are compiled: the pipeline sets the second

    def forward(self, band: Band, observation: Observation, request: Request, resolve: bool) -> Located:
        size = len(observation)
        usual = self.followed.takes(size) if request.near is not None else 1 < size <= self.chunk
        if band.compiled and usual and not observation.y.requires_grad and self.locator.multipath is None:
            whole = size if request.near is not None else self.chunk
            graph = fused(FrontEnd.forward, band.compiled, False)
            found = graph(self, band, padded(observation, whole), padded(request, whole), resolve)
            found = found._map(lambda values: values[:size].clone())  # a CUDA graph reuses its outputs
        else:
            found = super().forward(band, observation, request, resolve)
        if self.mapper.most and request.near is None:
            assert found.observables is not None
            with torch.no_grad():
                x = band.unknowns.fitting(found.estimate.position, found.solution.clock, found.observables.value)
                scatterers = self.mapper.around(band, observation, x)
            found.diagnostics.scatterers = found.estimate.scatterers = scatterers
        return found

    def measure(self, band: Band, observation: Observation, request: Request) -> Measured:
        with torch.no_grad():
            predicted, rival = self._acquire(band, observation, request)
        # An estimated height is at first too rough to lay the echoes out by.
        for _ in range(1 + (band.model.dimensions == 3)):
            seen, diagnostics = self.refine(band, observation, predicted)
            found = self.locator.float_solution(seen, predicted, request.near)
            predicted = found.predicted
        if request.near is None:
            rival = rival + self.detector.odds_of_noise(diagnostics.snr)
        fit = self.locator.joint_fit(seen, found, 1 / (1 + rival), request.near)
        return Measured(seen, self.locator.evidence(seen, fit), diagnostics)

    def _acquire(self, band: Band, observation: Observation, request: Request) -> tuple[Prediction, Tensor]:
        """The best guess after a second look, and the odds [B] of the best one elsewhere."""
        if request.near is not None:
            place = request.near[:, 0].clamp(band.unknowns.ue_box[0], band.unknowns.ue_box[1])
            clock = place[:, 0] if self.acquisition.own_delays else clock_towards(band, observation, place)
            return self.acquisition.predicted(band, observation, place, clock), torch.zeros_like(clock)
        y, pilots = band.for_search(observation)
        if (start := request.start) is None:
            start = self.search(y.to(torch.complex64), pilots, fixed=True)._map(lambda values: values[:, :_GUESSES])
        channel = matched(y, pilots).to(torch.complex64)
        found, score = self.acquisition.look(channel, self.acquisition.guessed(band, observation, start))
        if start.weight is not None:
            score = score + start.weight.clamp_min(1e-6).log()
        best, rival = likeliest(found, _CAUTION * score, self.apart)
        return self.acquisition.look(channel, best)[0].predicted, rival

    def refine(self, band: Band, observation: Observation, predicted: Prediction) -> tuple[Observables, Diagnostics]:
        """Fit each stripe near the prediction, and let the network correct and weigh that fit."""
        frame, network = band.frame(observation, predicted.value[..., 0]), self.acquisition.network
        paths = self._paths(band, frame, predicted)
        data, spectra, taps = frame.data, paths.spectra, band.spectra(self.acquisition.offsets, frame)

        # Until the noise is known, all of a stripe's energy counts as noise.
        level = (frame.inside + frame.stripe_outside) / frame.samples.clamp_min(1)
        residual = fit_direct_path(data, paths.steering, spectra, paths.shares, level).residual.to(band.dtype)
        dense = band.dense_multipath(frame, residual, paths.shares.shape[-1])
        with torch.no_grad():
            misfit = self.misfit(band, observation, frame, residual, paths.steering[:, :, 0], dense)
        if band.estimates_dense(observation) and network.architecture.fits == "whitened":
            data, spectra, taps = (dense.whiten(rows.expand(*level.shape, -1, -1)) for rows in (data, spectra, taps))
        else:
            dense = replace(dense, passed=torch.ones_like(dense.passed))
        path = fit_direct_path(data, paths.steering, spectra, paths.shares, dense.noise)

        direct, taps = paths.steering[:, :, 0].to(torch.complex64), unit_rows(taps).to(torch.complex64)
        refinement = network.refine(path, direct, taps, dense, frame.inside.float(), self.acquisition.links(predicted))
        if not self.corrects:
            refinement.bias = torch.zeros_like(refinement.bias)
        snr = (path.strength * (1 - path.overlap) / (dense.noise * dense.passed) * (frame.inside > 0)).sum(-1)
        diagnostics = self.misfit.diagnostics(misfit, snr, self.detector, self.mapper.most)
        return self._observables(predicted, path, refinement, dense, frame.inside > 0, paths.visible), diagnostics

    def _paths(self, band: Band, frame: Frame, predicted: Prediction) -> _Paths:
        model, position = band.model, predicted.place[:, :3]
        rays, visible = model.geometry.rays(position), model.geometry.visible(position)
        steering = model.responses.steering(
            rays.cosines + predicted.offsets[:, :, None, 1:], rays.curvature, band.dtype
        )
        steering = steering * frame.weight[:, :, None]
        spectra = band.spectra(rays.length - rays.length[..., :1], frame)
        direct, spectrum = steering[:, :, :1], spectra[:, :, :1]
        by_delay = band.slope(frame).expand_as(spectrum) * band.resolution
        return _Paths(
            torch.cat([direct, direct, direct * 1j * self.acquisition.swing, steering[:, :, 1:]], 2),
            torch.cat([spectrum, by_delay, spectrum.expand(-1, -1, rays.cosines.shape[-1] - 1, -1), spectra], 2),
            priors.shares_along(band, position, rays, visible),
            visible[..., 0],
        )

    def _observables(
        self,
        predicted: Prediction,
        path: DirectPath,
        refinement: Refinement,
        dense: DenseMultipath,
        live: Tensor,
        visible: Tensor,
    ) -> Observables:
        """From resolution cells to metres, cosines and radians."""
        units = self.acquisition
        bias, scale = units.of_lead(refinement.bias)[..., 2], units.of_lead(refinement.scale)[..., 2]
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
            drift=(drift + units.in_units(refinement.slope * units.lead) / units.cells.square())[:, :, None],
            phase_variance=torch.where(live, scale.double().square(), UNKNOWN)[..., None],
            thermal_variance=(noise[..., -1:] * dense.passed[..., None]).clamp_max(UNKNOWN),
            tails=tails,
            line_of_sight=(log_odds + THROUGH_WALL * ~visible).clamp_max(_SURE).sigmoid() * live,
        )
