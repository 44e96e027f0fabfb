"""A radio map among an estimator's stages. Its network comes first, and its echoes last.

    snapshot ─ network ─ prior ─┬─ the lines of sight, as without a map ─┬─ the likeliest of the three places
                                └─ the echoes of the patches there ──────┘

The prior leads the first guesses, narrows the float solution for the cycle search, and says how likely it is that the
float solution is the UE's at all. Where the network does not know the place, the prior is flat. The lines of sight then
give the answer, and are trusted as far as they have held at this site.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import Batch, choose, put, rows_where, take
from torchrs._frontends.initializers.aiming import clock_towards
from torchrs._frontends.radio_map.echo_fit import EchoPeaks
from torchrs._frontends.radio_map.error_model import Prior, astray_density, echo_features, gaussian, log_probabilities
from torchrs._frontends.radio_map.radio_map import RadioMap
from torchrs._frontends.receiver.band import Band
from torchrs._frontends.receiver.observation import Observation
from torchrs._model.tables import Tables, table_like
from torchrs._positioning.cycles import Cycle
from torchrs._positioning.error_radius import OUTSIDE
from torchrs._positioning.estimate import Source
from torchrs._positioning.evidence import Evidence, Modes
from torchrs._positioning.kalman import kalman_update
from torchrs._positioning.likelihood import ROBUST_DOF
from torchrs._positioning.locator import Locator, Reading
from torchrs._positioning.mixture import Mixture
from torchrs._positioning.report import UNIFORM_PHASE, Solution, against_rival, confidence

_WORTH_A_CYCLE = 0.1  # the confidence from which an echo peak is a better answer than the network's mean
_LEADS_A_TRACK = 0.5  # and from which a track is better served by it
# rad: a patch refers its phases to its lines of sight, which unresolved echoes bend. Measured at known offsets.
_REFERENCE_PHASE_STD = 0.07


@dataclass(kw_only=True)
class _Answer(Batch):
    reading: Reading
    solution: Solution


class RadioMapStage(Tables):
    """Without `steady_phases`, the echoes are left out."""

    def __init__(self, radio_map: RadioMap, locator: Locator, steady_phases: bool) -> None:
        super().__init__()
        self.radio_map = radio_map
        self.locator = locator
        self.steady_phases = steady_phases

    def prior(self, band: Band, observation: Observation) -> Prior:
        return self.radio_map(band.channel(observation))

    def first_guess(self, band: Band, observation: Observation, prior: Prior) -> Tensor:
        """The prior's position, and the clock offset that the lines of sight show there: [B, 4] m."""
        position = self.radio_map.position(prior)[0]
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
        """The best answer, given the `reading`, the `cycle` and the `solution` of the lines of sight."""
        sound = self._probability_sound(prior, reading, cycle)
        direct = self._by_lines_of_sight(prior, _Answer(reading=reading, solution=solution), sound)
        coarse = self._by_network(band, observation, prior, direct, sound)
        answer = choose((sound < 0.5) & (prior.familiar > 0.5), coarse, direct)
        echoes = self.radio_map.echoes
        if echoes is None or not self.steady_phases:
            return answer.reading, answer.solution
        in_doubt = self._confidence_in_cycle(answer) <= 1 - OUTSIDE
        if len(rows := rows_where(in_doubt & self.radio_map.has_echoes_for(prior))):
            peaks = echoes(band.channel(take(observation, rows)), prior.place[rows])
            answer = put(answer, rows, self._with_echoes(take(prior, rows), peaks, take(answer, rows)))
        return answer.reading, answer.solution

    def _confidence_in_cycle(self, answer: _Answer) -> Tensor:
        """[B]: that of the lines of sight. It is 0 for the network's answer, which the echoes' own already counts."""
        diagnostics = answer.reading.diagnostics
        by_network = diagnostics.source == int(Source.RADIO_MAP_NETWORK)
        contradicted = diagnostics.misfit | answer.solution.incoherent
        return confidence(answer.solution, self.locator.fix_radius) * ~(by_network | contradicted)

    def _probability_sound(self, prior: Prior, reading: Reading, cycle: Cycle | None) -> Tensor:
        """That the float solution is the UE's [B], by Bayes' rule over three hypotheses.

        A sound one lies as near to the prior as both their covariances allow, and its phases agree. One that an echo
        has led astray lies somewhere near the prior. One in another basin lies anywhere.
        """
        errors = self.radio_map.errors
        modes = reading.evidence.modes
        apart = modes.position[:, :1, :2] - prior.place[:, None]
        covariance_of_both = modes.covariance[:, :1, :2, :2] + _round(prior.variance)
        if_sound = gaussian(apart.expand(-1, covariance_of_both.shape[1], -1), covariance_of_both)
        if_astray = astray_density(apart.square().sum(-1), errors.astray_std_m**2 + prior.variance)
        phases = 1.0 if cycle is None else cycle.log_odds.exp()
        basin = modes.probability[:, 0]
        share = errors.sound_share * ~reading.diagnostics.misfit
        sound = basin * share * phases * ((prior.probability * if_sound).sum(1) + prior.uniform_density)
        astray = basin * (1 - share) * ((prior.probability * if_astray).sum(1) + prior.uniform_density)
        elsewhere = (1 - basin) * phases / self.radio_map.floor_area
        return (sound / (sound + astray + elsewhere)).nan_to_num(0)

    def _by_lines_of_sight(self, prior: Prior, own: _Answer, sound: Tensor) -> _Answer:
        """Their `own` answer, which holds with the probability `sound` [B]. Otherwise the prior does."""
        evidence = own.reading.evidence
        solution = own.solution
        errors = self.locator.error_radius
        basin = evidence.modes.probability[:, 0].clamp_min(1e-12)
        # The solution's own exceedance has the other basins anywhere. The prior now says where they are.
        other_basins = errors.of_size(errors.size_anywhere(solution.position), evidence.dof)
        in_basin = solution.exceedance - (1 - basin[:, None]) * other_basins
        in_basin = (in_basin / basin[:, None]).clamp(0, 1)
        exceedance = torch.lerp(self._exceedance(prior, solution.position), in_basin, sound[:, None])
        evidence = replace(evidence, modes=replace(evidence.modes, probability=sound[:, None]))
        return _Answer(
            reading=replace(own.reading, evidence=evidence),
            solution=replace(
                solution, cycle_probability=solution.cycle_probability / basin * sound, exceedance=exceedance
            ),
        )

    def _by_network(
        self, band: Band, observation: Observation, prior: Prior, direct: _Answer, sound: Tensor
    ) -> _Answer:
        """The prior's own place. Its clock offset is good to a resolution cell, and its phase offset is unknown."""
        position, variance = self.radio_map.position(prior)
        if band.model.scene.sync == "none":  # the clock offset is then the first stripe's
            observation = replace(observation, y=pad(observation.y[:, :1], (0, 0, 0, 0, 0, band.model.shape[0] - 1)))
        clock_variance = variance[:, 0] + band.resolution**2
        elsewhere = self.locator.error_radius.exceedance(
            direct.solution.covariance, direct.solution.position - position
        )
        solution = replace(
            direct.solution,
            position=position,
            covariance=variance.diag_embed(),
            cycle_probability=prior.known,
            exceedance=torch.lerp(self._exceedance(prior, position), elsewhere, sound[:, None]),
            clock=clock_towards(band, observation, position),
            offset_covariance=torch.stack([clock_variance, 0 * clock_variance + UNIFORM_PHASE], 1).diag_embed(),
            incoherent=torch.zeros_like(direct.solution.incoherent),
        )
        # A track takes Student's law, whose scale is the typical error.
        typical = (variance * (prior.typical_variance / prior.mean_variance)[:, None]).diag_embed()
        reading = _placed_by_map(direct.reading, replace(solution, covariance=typical), Source.RADIO_MAP_NETWORK)
        return _Answer(reading=reading, solution=solution)

    def _with_echoes(self, prior: Prior, peaks: EchoPeaks, other: _Answer) -> _Answer:
        """The likeliest peak or the `other` answer, whichever is surer. Where they disagree, each doubts the other."""
        radius = self.locator.fix_radius
        echo = self._likeliest_peak(prior, peaks, other.solution)
        of_echo = confidence(echo, radius)
        of_other = self._confidence_in_cycle(other)
        apart = (echo.position - other.solution.position).norm(dim=-1) > radius
        echo = self._doubted(echo, other.solution.position, of_other * apart)
        other = replace(other, solution=self._doubted(other.solution, echo.position, of_echo * apart))

        reading = _placed_by_map(other.reading, echo, Source.RADIO_MAP_ECHOES)
        reading.diagnostics.detected = reading.diagnostics.detected | (of_echo > 0.5)
        reading.evidence = choose(of_echo > _LEADS_A_TRACK, reading.evidence, other.reading.evidence)
        return choose(of_echo > of_other.clamp_min(_WORTH_A_CYCLE), _Answer(reading=reading, solution=echo), other)

    def _likeliest_peak(self, prior: Prior, peaks: EchoPeaks, other: Solution) -> Solution:
        errors = self.radio_map.errors
        radii = self.locator.error_radius
        assert self.radio_map.echoes is not None
        features, possible = echo_features(peaks, prior, self.radio_map.echoes.reach)
        probability = log_probabilities(features, errors.echo_weights, possible).exp()
        of_peaks = probability[:, :-1] * (1 - errors.echo_doubt)
        of_none = 1 - of_peaks.sum(1, keepdim=True)
        # A place may be found both with and without a restart. The likelier of the two then stands for it.
        of_places = (peaks.same_place * of_peaks[:, None]).sum(-1)
        best = torch.arange(len(peaks), device=probability.device), (of_places + of_peaks / 100).argmax(1)
        position = torch.cat([peaks.place[best], self.radio_map.position(prior)[0][:, 2:]], 1)
        covariance = errors.echo_variance_factor * peaks.covariance
        each = radii.exceedance(covariance, peaks.place - position[:, None, :2], ROBUST_DOF)
        # If no candidate is right, the UE is where the other answer has it.
        if_none = torch.maximum(other.exceedance, radii.exceedance(other.covariance, other.position - position))
        # If the stripes' own phases are unknown, the echoes' gains have taken them up, and the offset is unknown too.
        phase_variance = _REFERENCE_PHASE_STD**2 if self.locator.coherent else UNIFORM_PHASE
        reference = table_like(covariance, [0, phase_variance]).diag()
        return replace(
            other,
            position=position,
            covariance=pad(covariance[best], (0, 1, 0, 1)),
            cycle_probability=of_places[best],
            exceedance=(of_peaks[..., None] * each).sum(1) + of_none * if_none,
            clock=peaks.clock[best],
            phases=peaks.phases[best] if self.locator.coherent else other.phases,
            offset_covariance=errors.echo_variance_factor * peaks.offset_covariance[best] + reference,
            incoherent=torch.zeros_like(other.incoherent),
        )

    def _doubted(self, solution: Solution, rival: Tensor, of_rival: Tensor) -> Solution:
        """Once another stage gives the confidence `of_rival` [B] to the position `rival` [B, 3] m."""
        chance = against_rival(solution.cycle_probability, of_rival)
        at_rival = self.locator.error_radius.exceedance(0 * solution.covariance, rival - solution.position)
        exceedance = torch.lerp(
            solution.exceedance, at_rival, against_rival(of_rival, solution.cycle_probability)[:, None]
        )
        return replace(solution, cycle_probability=chance, exceedance=exceedance)

    def _exceedance(self, prior: Prior, position: Tensor) -> Tensor:
        """The prior's [B, R], for answers at `position` [B, 3] m."""
        errors = self.locator.error_radius
        centre, variance = self.radio_map.position(prior)
        variances = torch.stack([prior.variance, prior.variance, variance[:, 2:].expand_as(prior.variance)], -1)
        rungs = errors.exceedance(variances.diag_embed(), (centre - position)[:, None])
        return (prior.probability[..., None] * rungs).sum(1) + (1 - prior.known[:, None]) * errors.anywhere(position)


def narrowed(reading: Reading, prior: Prior) -> Reading:
    """With the float solution times the prior: a Kalman update for each of its Gaussians, and none for the rest."""
    evidence = reading.evidence
    rungs = prior.variance.shape[1]
    mean = evidence.position[:, None, : evidence.axes].repeat(1, rungs + 1, 1)
    covariance = evidence.covariance[:, None].repeat(1, rungs + 1, 1, 1)
    innovation = (prior.place - evidence.position[:, :2])[:, None].expand(-1, rungs, -1)
    covariance_of_both = evidence.covariance[:, None, :2, :2] + _round(prior.variance)
    kalman_update(mean[:, :-1], covariance[:, :-1], covariance[:, :-1, :2], covariance_of_both, innovation)
    mass = torch.cat([prior.probability * gaussian(innovation, covariance_of_both), prior.uniform_density[:, None]], 1)
    product = Mixture(mean=mean, covariance=covariance, log_weight=mass.log()).collapsed()
    narrow = evidence.around(product.mean[:, 0], product.covariance[:, 0])
    return replace(reading, evidence=choose(product.mean[:, 0].isfinite().all(1), narrow, evidence))


def _round(variance: Tensor) -> Tensor:
    """Covariances [..., 2, 2] with the same `variance` [...] on both axes."""
    return torch.stack([variance, variance], -1).diag_embed()


def _placed_by_map(reading: Reading, solution: Solution, source: Source) -> Reading:
    """What the lines of sight showed was measured at another place, so their phases and their scatterers go."""
    no = torch.zeros_like(reading.diagnostics.misfit)
    diagnostics = replace(
        reading.diagnostics.given_by(source),
        converged=~no,
        misfit=no,
        second_ue=no,
        scatterers=reading.diagnostics.scatterers * torch.nan,
        scatterer_covariance=reading.diagnostics.scatterer_covariance * torch.nan,
    )
    return replace(reading, evidence=_evidence_of(reading.evidence, solution), diagnostics=diagnostics)


def _evidence_of(evidence: Evidence, solution: Solution) -> Evidence:
    """The solution as a float solution without phases, which is how a tracker takes it."""
    axes = evidence.axes
    place = solution.position[:, :axes]
    covariance = solution.covariance[:, :axes, :axes]
    return replace(
        evidence.around(place, covariance),
        modes=Modes(
            position=place[:, None], covariance=covariance[:, None], probability=solution.cycle_probability[:, None]
        ),
        site_covariance=torch.zeros_like(covariance),
        line_of_sight=torch.zeros_like(evidence.line_of_sight),
        dof=torch.full_like(evidence.dof, ROBUST_DOF),
        clock=pad(solution.clock[:, None], (0, axes)),
        clock_covariance=pad(solution.offset_covariance[:, :1, 0], (0, evidence.phase.shape[1])),
    )
