"""A snapshot's whole way, from the receiver to its estimate."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchrs._base.batch import T, join, padded, put, rows_where, take
from torchrs._base.fusing import OneSize, fused
from torchrs._frontends.front_end import Located, Request
from torchrs._frontends.initializers.start import Initializer, check_start, led_by
from torchrs._frontends.joint_fit.front_end import JointFitFrontEnd
from torchrs._frontends.joint_fit.screening import Screen
from torchrs._frontends.joint_fit.weighing import Weighed
from torchrs._frontends.network.front_end import NetworkFrontEnd, NetworkMeasured
from torchrs._frontends.radio_map.error_model import Prior
from torchrs._frontends.radio_map.stage import RadioMapStage, narrowed
from torchrs._frontends.receiver.band import Band
from torchrs._frontends.receiver.observation import Observation
from torchrs._frontends.reflections.predicted import PredictedReflections
from torchrs._model.responses import wrap
from torchrs._model.tables import Tables
from torchrs._positioning.cycles import Cycle
from torchrs._positioning.locator import Locator, Reading
from torchrs._positioning.report import Solution


class Stages(Tables):
    """The network reads every snapshot, and the joint fit takes those that it suits. Either may be missing.

    A radio map puts its prior before both, and its echoes after them.
    """

    def __init__(
        self,
        locator: Locator,
        initializer: Initializer,
        network: NetworkFrontEnd | None,
        screen: Screen | None,
        solver: JointFitFrontEnd | None,
        reflections: PredictedReflections | None,
        radio_map: RadioMapStage | None = None,
    ) -> None:
        super().__init__()
        self.locator = locator
        self.initializer = initializer
        self.network = network
        self.screen = screen
        self.solver = solver
        self.reflections = reflections
        self.radio_map = radio_map
        self.followed = OneSize()
        self.chunk = 0  # the batch sizes that are compiled: the pipeline sets the second

    def forward(self, band: Band, observation: Observation, request: Request, resolve: bool) -> Located:
        if all(part is None for part in (self.solver, self.reflections, self.radio_map, self.locator.multipath)):
            return self._as_one_graph(Stages.locate, self, band, observation, request, resolve)
        return self.locate(band, observation, request, resolve, sliced=True)

    def locate(
        self, band: Band, observation: Observation, request: Request, resolve: bool, sliced: bool = False
    ) -> Located:
        """Without `resolve`, and for stripes that share no phase, the estimate is the float solution."""
        resolve = resolve and request.near is None  # a place that is given has no cycle
        prior = None
        if self.radio_map is not None:
            prior = self.radio_map.prior(band, observation)
            request = replace(request, leading=self.radio_map.first_guess(band, observation, prior))
        if request.unmapped is not None:  # the lines of sight must then speak for themselves
            prior = None
        reading, cycle, solution = self._by_lines_of_sight(band, observation, request, prior, resolve, sliced)
        if self.radio_map is not None and prior is not None:
            reading, solution = self.radio_map(band, observation, prior, reading, cycle, solution)
        return Located.of(reading, solution, self.locator.report(solution, reading.diagnostics))

    def _by_lines_of_sight(
        self, band: Band, observation: Observation, request: Request, prior: Prior | None, resolve: bool, sliced: bool
    ) -> tuple[Reading, Cycle | None, Solution]:
        locator = self.locator
        first = self._by_network(band, observation, request, sliced)
        request = self._with_guesses(band, observation, request, first)
        reading, joint, rows = self._with_joint_fit(band, observation, request, first)
        reading = locator.without_mapped_multipath(reading)
        if prior is not None:
            reading = narrowed(reading, prior)
        cycle = locator.cycle(reading.evidence) if resolve and locator.coherent else None
        solution = locator.solution(reading.evidence, cycle)
        if joint is not None and cycle is not None:
            reading, solution = self._polished(band, observation, request, joint, rows, reading, cycle, solution)
        if self.reflections is not None:
            evidence, solution = self.reflections(
                band, observation, locator, reading.evidence, cycle, solution, resolve
            )
            reading = replace(reading, evidence=evidence)
        return reading, cycle, solution

    def residual_shares(self, band: Band, observation: Observation) -> Tensor:
        """The share [B, N] of each stripe's energy that the first fit of the scene's paths leaves."""
        if self.network is not None:
            return self.network(band, observation, Request()).diagnostics.residual_share
        assert self.solver is not None
        state = self.solver.float_solution(band, observation, self._with_guesses(band, observation, Request(), None))[0]
        return state.frame.share(state.stripe_residual)

    def _by_network(
        self, band: Band, observation: Observation, request: Request, sliced: bool
    ) -> NetworkMeasured | None:
        if self.network is None or not sliced:
            return None if self.network is None else self.network(band, observation, request)
        parts = (slice(first, first + self.chunk) for first in range(0, len(observation), self.chunk))
        stage = NetworkFrontEnd.forward
        network = self.network
        return join([self._as_one_graph(stage, network, band, take(observation, r), take(request, r)) for r in parts])

    def _with_guesses(
        self, band: Band, observation: Observation, request: Request, first: NetworkMeasured | None
    ) -> Request:
        if first is not None:
            return replace(request, start=first.start)
        if request.near is not None:
            return request
        if (start := request.start) is None:
            with torch.no_grad():
                start = self.initializer.search(*band.for_search(observation))
            check_start(start, len(observation))
        return replace(request, start=start if request.leading is None else led_by(request.leading, start, 0.0))

    def _with_joint_fit(
        self, band: Band, observation: Observation, request: Request, first: NetworkMeasured | None
    ) -> tuple[Reading, Weighed | None, Tensor]:
        """The reading with the joint fit's rows in it, that fit, and those rows. Without a screen it takes all."""
        rows = torch.arange(len(observation), device=band.model.device)
        if self.solver is not None and (first is None or self.screen is None):
            joint = self.solver(band, observation, request)
            return self.locator.reading(joint), joint, rows
        assert first is not None
        reading = self.locator.reading(first)
        if self.solver is None or self.screen is None:
            return reading, None, rows
        if not len(rows := self.screen(band, first, request.near is None and request.unmapped is None)):
            return reading, None, rows
        joint = self.solver(band, take(observation, rows), take(request, rows))
        if self.locator.unknowns.width > 1:
            # In a site with errors the network's reading stays, and the joint fit only lists the scatterers. It would
            # place the stripes by their noisy echoes, which costs millimetres where the tolerance is generous.
            for name in ("scatterers", "scatterer_covariance"):
                ours = getattr(reading.diagnostics, name)
                mapped = getattr(joint.diagnostics, name)
                setattr(reading.diagnostics, name, ours.index_copy(0, rows, mapped))
            return reading, None, rows
        # Where the joint fit neither explains the snapshot nor finds a scatterer, the network's reading stays.
        if not len(kept := rows_where(joint.diagnostics.explained | (joint.count > 0))):
            return reading, None, kept
        joint = take(joint, kept)
        rows = rows[kept]
        return put(reading, rows, self.locator.reading(joint)), joint, rows

    def _polished(
        self,
        band: Band,
        observation: Observation,
        request: Request,
        joint: Weighed,
        rows: Tensor,
        reading: Reading,
        cycle: Cycle,
        solution: Solution,
    ) -> tuple[Reading, Solution]:
        """The joint fit's `rows` go on to the minimum of the paper's coherent cost."""
        assert self.solver is not None
        assert reading.observables is not None
        part = slice(None) if len(rows) == len(observation) else rows  # a slice copies nothing
        evidence = take(reading.evidence, part)
        cycle = take(cycle, part)
        fixed = take(solution, part)
        with torch.no_grad():
            bias = wrap(joint.observables.phase - reading.observables.phase[rows])[..., 0].double()
            seen = take(observation, part)
            asked = take(request, part)
            shift = (evidence.position - joint.fit.parameters[:, :3])[:, : evidence.axes]  # by a radio map's prior
            from_fit = replace(cycle, move=cycle.move + shift)
            found, diagnostics = self.solver.polish(band, seen, asked, joint, from_fit, bias, fixed)
            found.cycle_probability = self.locator.cycle_probability(
                evidence, cycle, evidence.move_to(found.position[:, None])[..., 0]
            )
        if fixed.position.requires_grad:  # the polish moves it by far less than its error, so its gradient holds
            for name in ("position", "clock", "phases"):
                setattr(found, name, getattr(found, name) + (getattr(fixed, name) - getattr(fixed, name).detach()))
        diagnostics = put(reading.diagnostics, rows, diagnostics)
        return replace(reading, diagnostics=diagnostics), put(solution, rows, found)

    def _as_one_graph(
        self,
        stage: Callable[..., T],
        owner: Tables,
        band: Band,
        observation: Observation,
        request: Request,
        *more: bool,
    ) -> T:
        """A stage with fixed shapes, compiled if that was asked for. A batch is padded to a power of two."""
        size = len(observation)
        usual = self.followed.takes(size) if request.near is not None else 1 < size <= self.chunk
        if not band.compiled or not usual or observation.y.requires_grad:
            return stage(owner, band, observation, request, *more)
        whole = size if request.near is not None else 1 << (size - 1).bit_length()
        found = fused(stage, band.compiled, False)(
            owner, band, padded(observation, whole), padded(request, whole), *more
        )
        return found._map(lambda values: values[:size].clone())  # a CUDA graph reuses its outputs
