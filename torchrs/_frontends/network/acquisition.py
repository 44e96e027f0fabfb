"""Acquisition: from each first guess, the network corrects each stripe's delay and angles, for a triangulation.

One such round is a look. It starts from `PredictedValues`: a position and a clock offset as `parameters` [·, 4] m, with
the pseudo-range and the cosines that they give at each stripe as `value` [·, N, 1 + A].
"""

import torch
from torch import Tensor

from torchrs._base.batch import take
from torchrs._frontends.initializers.clock_search import clocks_of, with_stripe_delays
from torchrs._frontends.initializers.delay import matched
from torchrs._frontends.initializers.start import Start
from torchrs._frontends.network.cells import CellLayout
from torchrs._frontends.network.network import ACQUISITION_DOF, GeneralNetwork
from torchrs._frontends.receiver.band import Band
from torchrs._frontends.receiver.observation import Observation
from torchrs._model.responses import energy
from torchrs._model.tables import Tables
from torchrs._model.unknowns import Unknowns
from torchrs._positioning.likelihood import student_cost
from torchrs._positioning.triangulation import FloatSolution, PredictedValues, Triangulation
from torchrs._scene import SPEED_OF_LIGHT, extents

# The odds that a stripe shows no line of sight at the true position. A design choice: with smaller ones, one blocked
# stripe rules the true guess out.
_WEAK_STRIPE_ODDS = 0.3
# Added to the log-odds of a line of sight that the outline forbids. A design choice: finite, as the guess may be off.
THROUGH_WALL_LOG_ODDS = -4.0
_LEAST_PROBABILITY = 1e-3  # of a line of sight, which a stripe's variances are divided by. It keeps them finite
_TRIANGULATION_ROUNDS = 2  # count. A design choice: a second look follows anyway


class Acquisition(Tables):
    """The network in a scene, with the triangulation that combines its answers for the stripes."""

    def __init__(self, unknowns: Unknowns, network: GeneralNetwork) -> None:
        super().__init__()
        self.model = unknowns.model
        self.network = network
        self.triangulate = Triangulation(unknowns)
        self.layout = CellLayout(self.model)
        self.has_stripe_delays = extents.has_stripe_delays(self.model.scene)

    def start(self, band: Band, observation: Observation, coarse: Start) -> Start:
        """The `coarse` guesses after two looks, as an initializer gives them: the likeliest first."""
        channel = matched(*band.for_search(observation)).to(torch.complex64)  # y times the conjugate pilots
        first_look, _ = self.look(channel, self.predict_guesses(band, observation, coarse))
        solution, log_likelihood = self.look(channel, first_look.predicted)
        weight, order = log_likelihood.softmax(-1).sort(descending=True)

        def in_order(values: Tensor) -> Tensor:
            return values.unflatten(0, order.shape).take_along_dim(order[..., None], 1)

        parameters = in_order(solution.predicted.parameters)
        std = in_order(solution.covariance.diagonal(dim1=1, dim2=2).sqrt())
        return Start(
            position=parameters[..., :3],
            clock_offset=parameters[..., 3] / SPEED_OF_LIGHT,
            weight=weight,
            position_std=std[..., :3],
            clock_std=std[..., 3] / SPEED_OF_LIGHT,
        )

    def predicted(self, band: Band, observation: Observation, position: Tensor, clock: Tensor) -> PredictedValues:
        """The stripes' delays and cosines for positions [B, 3] m and clock offsets [B] m, moved into the region.

        Stripes that share no clock each take the delay at which they hear the most from that position instead.
        """
        parameters = torch.cat([position, clock[:, None]], -1).double().nan_to_num(0, 0, 0)
        parameters = parameters.clamp(self.triangulate.box[0], self.triangulate.box[1])
        if not self.has_stripe_delays:
            return self.triangulate.predict(parameters)
        x = with_stripe_delays(band, observation, band.unknowns.vector(parameters[:, :3], parameters[:, 3]))
        stripe_delays = band.unknowns.offsets(x)[..., :1]  # a stripe's first offset is its own delay
        value_offsets = stripe_delays * self.triangulate.by_clock  # [B, N, 1 + A]: 0 for the cosines
        return self.triangulate.predict(x[:, :4], value_offsets)

    def predict_guesses(self, band: Band, observation: Observation, start: Start) -> PredictedValues:
        """The stripes' delays and cosines for each of S guesses, with B × S rows.

        A guess without a clock offset takes the one that the snapshot shows at its position.
        """
        count, guesses = start.position.shape[:2]
        clock = clocks_of(band, observation, start).flatten()
        if self.has_stripe_delays:
            observation = take(observation, torch.arange(count * guesses, device=observation.y.device) // guesses)
        return self.predicted(band, observation, start.position.flatten(0, 1), clock)

    def look(self, channel: Tensor, predicted: PredictedValues) -> tuple[FloatSolution, Tensor]:
        """Let the network correct S predictions for each `channel` [B, N, M, K], and triangulate from its answers.

        The network sees each stripe's `taps`, which are its antennas' channels, steered to the prediction, at ten
        delays around it. It also sees the stripe's total energy times K, and the `links`, which describe the predicted
        rays. It answers for each axis of an array, in resolution cells, and the longest axis gives the delay and the
        log-odds of a line of sight. A stripe's measurement is the prediction plus the network's step. Its variance is
        the network's, divided by the probability of a line of sight.

        Returns the B × S solutions, and their log-likelihoods [B, S].
        """
        layout = self.layout
        guesses = len(predicted) // len(channel)
        total = (energy(channel, 2) * channel.shape[-1])[:, None].expand(-1, guesses, -1).flatten(0, 1)
        is_live = total > 0
        correction = self.network.acquire(layout.taps(channel, predicted), total, layout.links(predicted))
        log_odds = layout.along_longest_axis(correction.log_odds[..., None])[..., 0]
        probability = log_odds.sigmoid()[..., None].clamp_min(_LEAST_PROBABILITY)
        variance = layout.variances(correction.scale, is_live) / probability
        measured = predicted.value + layout.from_cells(correction.step)
        solution = self.triangulate(predicted, measured, variance, ACQUISITION_DOF, _TRIANGULATION_ROUNDS)
        return solution, self._log_likelihood(solution, log_odds, is_live).view(len(channel), -1)

    def _log_likelihood(self, solution: FloatSolution, log_odds: Tensor, is_live: Tensor) -> Tensor:
        """The log-likelihood [B] of each solution, from the network's `log_odds` [B, N] of a line of sight.

        Here B counts the solutions: one for each guess of each snapshot.

        A stripe either shows a line of sight where the solution puts it, or is too weak to tell. So with Student's cost
        t of its measurements' residuals, each live stripe adds log(exp(log-odds − t) + `_WEAK_STRIPE_ODDS`) to the log
        prior, which only counts against a position above all stripes. Where an inner wall hides the stripe from the
        solution, its log-odds gain `THROUGH_WALL_LOG_ODDS`.
        """
        geometry = self.model.geometry
        parameters = solution.predicted.parameters
        dof = log_odds.new_full((), ACQUISITION_DOF)
        log_odds = log_odds - student_cost(solution.squared_residual, dof, dimensions=1).sum(-1)
        if len(geometry.plan.inner):
            is_behind_wall = ~geometry.plan.clear(parameters[:, None], geometry.anchors)
            log_odds = log_odds + THROUGH_WALL_LOG_ODDS * is_behind_wall
        by_stripe = (log_odds.exp() + _WEAK_STRIPE_ODDS).log() * is_live
        return by_stripe.sum(-1) + self.triangulate.log_prior(parameters)
