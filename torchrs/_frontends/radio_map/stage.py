"""A radio map among an estimator's stages. Its network comes first, and its echoes last.

    snapshot ─ network ─ prior ─┬─ the lines of sight, as without a map ─┬─ the surest of the three positions
                                └─ the echoes of the patches there ──────┘

The prior leads the first guesses, narrows the float solution for the cycle search, and says how likely it is that the
float solution is the UE's at all. Where the network does not know the position, the prior is flat. The lines of sight
then give the answer, and are trusted as far as they have held at this site.

The prior is a mixture over the floor plan: isotropic Gaussians of several widths about one mean, its rungs, and a
uniform rest. An exceedance [B, R] is the probability that the error exceeds each of R fixed radii.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import choose, put, rows_where, take
from torchrs._frontends.initializers.clock_search import clock_towards
from torchrs._frontends.radio_map.answer import MapAnswer, reading_from_map
from torchrs._frontends.radio_map.densities import gaussian, isotropic_covariance, outlier_density
from torchrs._frontends.radio_map.echo_answer import echo_solution, surer_answer
from torchrs._frontends.radio_map.error_model import Prior
from torchrs._frontends.radio_map.radio_map import RadioMap
from torchrs._frontends.receiver.band import Band
from torchrs._frontends.receiver.observation import Observation
from torchrs._model.tables import Tables
from torchrs._positioning.cycles import Cycle
from torchrs._positioning.error_radius import OUTSIDE
from torchrs._positioning.estimate import Source
from torchrs._positioning.kalman import kalman_update
from torchrs._positioning.locator import Locator, Reading
from torchrs._positioning.mixture import Mixture
from torchrs._positioning.report import UNIFORM_PHASE, Solution


class RadioMapStage(Tables):
    """Gives a radio map's prior, and later picks the answer. Without steady phases, the echoes are left out."""

    def __init__(self, radio_map: RadioMap, locator: Locator, has_steady_phases: bool) -> None:
        super().__init__()
        self.radio_map = radio_map
        self.locator = locator
        self.has_steady_phases = has_steady_phases

    def prior(self, band: Band, observation: Observation) -> Prior:
        return self.radio_map(band.channel(observation))

    def first_guess(self, band: Band, observation: Observation, prior: Prior) -> Tensor:
        """The prior's position, and the clock offset that the lines of sight show there: [B, 4] m."""
        position, _ = self.radio_map.position(prior)
        return torch.cat([position, clock_towards(band, observation, position)[:, None]], 1)

    def forward(
        self,
        band: Band,
        observation: Observation,
        prior: Prior,
        reading: Reading,
        cycle: Cycle | None,
        solution: Solution,
    ) -> tuple[Reading, Solution]:
        """The best answer, given the `reading`, the `cycle` and the `solution` of the lines of sight.

        The network's answer replaces theirs where it knows the position and their float solution is probably not the
        UE's. The echoes then compete with whichever was taken.
        """
        inlier_probability = self._inlier_probability(prior, reading, cycle)
        direct = self._by_lines_of_sight(prior, reading, solution, inlier_probability)
        coarse = self._by_network(band, observation, prior, direct, inlier_probability)
        answer = choose((inlier_probability < 0.5) & prior.is_familiar, coarse, direct)
        answer = self._with_echoes(band, observation, prior, answer)
        return answer.reading, answer.solution

    def _inlier_probability(self, prior: Prior, reading: Reading, cycle: Cycle | None) -> Tensor:
        """The probability [B] that the float solution is the UE's, by Bayes' rule over three hypotheses.

        | the float solution is | it lies | the phases |
        |---|---|---|
        | an inlier | as near to the prior as both their covariances allow | agree |
        | an outlier, which an echo has led astray | somewhere near the prior | are uniform |
        | in another basin than the UE | anywhere | agree |

        With the probability b of the right basin, and the site's share s of inliers, which is 0 for a misfit, their
        masses are b s ℓ f_in, b (1 − s) f_out and (1 − b) ℓ / floor area. ℓ is the phases' likelihood over that of
        uniform ones. Each f is the density of the float solution's x and y, summed over the prior's mixture. For a
        rung, f_in is Gaussian, and f_out is Student's, with `outlier_std_m`² plus the rung's variance as its scale².
        """
        errors = self.radio_map.errors
        modes = reading.evidence.modes
        innovation = modes.position[:, :1, :2] - prior.mean[:, None]
        innovation_covariance = modes.covariance[:, :1, :2, :2] + isotropic_covariance(prior.variance)
        if_inlier = gaussian(innovation.expand(-1, prior.variance.shape[1], -1), innovation_covariance)
        if_outlier = outlier_density(innovation.square().sum(-1), errors.outlier_std_m**2 + prior.variance)

        def over_rungs(density: Tensor) -> Tensor:
            return (prior.probability * density).sum(1) + prior.uniform_density

        phase_likelihood = 1.0 if cycle is None else cycle.log_odds.exp()
        basin_probability = modes.probability[:, 0]
        inlier_share = errors.inlier_share * ~reading.diagnostics.misfit
        inlier_mass = basin_probability * inlier_share * phase_likelihood * over_rungs(if_inlier)
        outlier_mass = basin_probability * (1 - inlier_share) * over_rungs(if_outlier)
        other_basin_mass = (1 - basin_probability) * phase_likelihood / self.radio_map.floor_area
        return (inlier_mass / (inlier_mass + outlier_mass + other_basin_mass)).nan_to_num(0)

    def _by_lines_of_sight(
        self, prior: Prior, reading: Reading, solution: Solution, inlier_probability: Tensor
    ) -> MapAnswer:
        """The answer of the lines of sight, which holds with the `inlier_probability` [B]. Otherwise the prior does.

        That probability replaces the one that the float solution had of being in the right basin. The float solution
        is taken to be the evidence's only mode.
        """
        evidence = reading.evidence
        error_radius = self.locator.error_radius
        basin_probability = evidence.modes.probability[:, 0].clamp_min(1e-12)
        # The solution's exceedance has the other basins anywhere. That share is taken out, and the prior replaces it.
        if_anywhere = error_radius.of_size(error_radius.size_anywhere(solution.position), evidence.dof)
        from_basin = solution.exceedance - (1 - basin_probability[:, None]) * if_anywhere
        if_in_basin = (from_basin / basin_probability[:, None]).clamp(0, 1)
        if_outlier = self._prior_exceedance(prior, solution.position)
        solution = replace(
            solution,
            cycle_probability=solution.cycle_probability / basin_probability * inlier_probability,
            exceedance=torch.lerp(if_outlier, if_in_basin, inlier_probability[:, None]),
        )
        modes = replace(evidence.modes, probability=inlier_probability[:, None])
        return MapAnswer(reading=replace(reading, evidence=replace(evidence, modes=modes)), solution=solution)

    def _by_network(
        self, band: Band, observation: Observation, prior: Prior, direct: MapAnswer, inlier_probability: Tensor
    ) -> MapAnswer:
        """The answer at the prior's mean. Its clock offset is good to a resolution cell, and its phase is unknown.

        Its exceedance allows that the `direct` answer, of the lines of sight, is right after all with the
        `inlier_probability` [B]. Its horizontal variance is the mean of the rungs' variances, without the uniform rest.

        `cycle_probability` is the probability that a solution's covariance holds. Here that is the rungs' total: that
        the network knows the position at all. `incoherent`, which says that the phases agree nowhere, is cleared. The
        reading has this answer as its float solution, and drops the lines of sight's phases, scatterers and misfit.
        """
        position, variance = self.radio_map.position(prior)
        if band.model.scene.sync == "none":  # the clock offset is then the first stripe's
            observation = _first_stripe_only(observation)
        clock_variance = variance[:, 0] + band.resolution**2
        phase_variance = 0 * clock_variance + UNIFORM_PHASE
        offset_to_direct = direct.solution.position - position
        if_inlier = self.locator.error_radius.exceedance(direct.solution.covariance, offset_to_direct)
        solution = replace(
            direct.solution,
            position=position,
            covariance=variance.diag_embed(),
            cycle_probability=prior.gaussian_probability,
            exceedance=torch.lerp(self._prior_exceedance(prior, position), if_inlier, inlier_probability[:, None]),
            clock=clock_towards(band, observation, position),
            offset_covariance=torch.stack([clock_variance, phase_variance], 1).diag_embed(),
            incoherent=torch.zeros_like(direct.solution.incoherent),
        )
        # A track takes Student's law, whose scale is the typical variance: the geometric mean of the rungs'.
        typical_variance = variance * (prior.typical_variance / prior.mean_variance)[:, None]
        for_track = replace(solution, covariance=typical_variance.diag_embed())
        reading = reading_from_map(direct.reading, for_track, Source.RADIO_MAP_NETWORK)
        return MapAnswer(reading=reading, solution=solution)

    def _with_echoes(self, band: Band, observation: Observation, prior: Prior, answer: MapAnswer) -> MapAnswer:
        """The `answer`, once the echoes have been tried wherever there are any and the lines of sight are not sure.

        The `peaks` are the positions near the prior at which the snapshot's phases agree with the echoes. The likeliest
        replaces the answer if its confidence is the higher one and exceeds a least value. The network's answer, and
        lines of sight that contradict the scene, count there with a confidence of 0.
        """
        echoes = self.radio_map.echoes
        if echoes is None or not self.has_steady_phases:
            return answer
        # Lines of sight that are over 99% sure, as in a bare part of the site, spare the time of the echoes' search.
        is_unsure = answer.line_of_sight_confidence(self.locator.fix_radius) <= 1 - OUTSIDE
        rows = rows_where(is_unsure & self.radio_map.has_echoes_for(prior))
        if not len(rows):
            return answer
        prior = take(prior, rows)
        unsure = take(answer, rows)
        peaks = echoes(band.channel(take(observation, rows)), prior.mean)
        echo = echo_solution(self.radio_map, self.locator, prior, peaks, unsure.solution)
        return put(answer, rows, surer_answer(self.locator, echo, unsure))

    def _prior_exceedance(self, prior: Prior, position: Tensor) -> Tensor:
        """The exceedance [B, R] of answers at `position` [B, 3] m, if the UE follows the prior."""
        error_radius = self.locator.error_radius
        mean, variance = self.radio_map.position(prior)
        vertical_variance = variance[:, 2:].expand_as(prior.variance)
        covariance = torch.stack([prior.variance, prior.variance, vertical_variance], -1).diag_embed()
        by_rung = error_radius.exceedance(covariance, (mean - position)[:, None])
        from_rungs = (prior.probability[..., None] * by_rung).sum(1)
        return from_rungs + (1 - prior.gaussian_probability[:, None]) * error_radius.anywhere(position)


def _first_stripe_only(observation: Observation) -> Observation:
    """The `observation` with zeros at all other stripes."""
    other_stripes = observation.y.shape[1] - 1
    return replace(observation, y=pad(observation.y[:, :1], (0, 0, 0, 0, 0, other_stripes)))


def narrowed(reading: Reading, prior: Prior) -> Reading:
    """The `reading` whose float solution is multiplied by the `prior`, and collapsed to one Gaussian again.

    This is a Gaussian sum filter's step: a Kalman update for each of the prior's rungs, and none for its uniform rest.
    """
    evidence = reading.evidence
    rungs = prior.variance.shape[1]
    mean = evidence.position[:, None, : evidence.axes].repeat(1, rungs + 1, 1)
    covariance = evidence.covariance[:, None].repeat(1, rungs + 1, 1, 1)
    innovation = (prior.mean - evidence.position[:, :2])[:, None].expand(-1, rungs, -1)
    innovation_covariance = evidence.covariance[:, None, :2, :2] + isotropic_covariance(prior.variance)
    # The update is in place. The prior measures x and y, so the cross-covariance is the covariance's first two rows.
    kalman_update(mean[:, :-1], covariance[:, :-1], covariance[:, :-1, :2], innovation_covariance, innovation)

    rung_mass = prior.probability * gaussian(innovation, innovation_covariance)
    mass = torch.cat([rung_mass, prior.uniform_density[:, None]], 1)
    posterior = Mixture(mean=mean, covariance=covariance, log_weight=mass.log()).collapsed()
    updated = evidence.around(posterior.mean[:, 0], posterior.covariance[:, 0])
    is_finite = posterior.mean[:, 0].isfinite().all(1)
    return replace(reading, evidence=choose(is_finite, updated, evidence))
