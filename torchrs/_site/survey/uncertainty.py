"""How well an adjusted site is known, and how far its corrections should be believed.

A stripe's six unknowns are its shift in m, its rotation in rad, its cable in m and its phase in rad. Their corrections
are taken against the given scene, whose own error is called the tape's. Each of S surfaces is a plane [4]: its unit
normal and its offset in m.
"""

from dataclasses import dataclass, replace

import numpy as np

from torchrs._site.least_squares import Array
from torchrs._site.survey.adjustment import SurveyFit
from torchrs._site.survey.frame import aligned
from torchrs._site.survey.state import ROTATION, SHIFT, SurveyState

# The factors on the tape's standard deviation that are tried: 1 to 1 / 256, in steps of 3 dB.
_NARROWINGS = 2 ** (-np.arange(17) / 2)
# Stretches of a walk round a room, for the jackknife. Chosen so that each is metres long, and so has its own multipath.
_STRETCHES = 8
_JACKKNIFE_ITERATIONS = 3  # Chosen: each fit starts from the whole walk's solution, so it has little way to go.
_NARROWED_ITERATIONS = 10  # Chosen: it only bounds the time of a fit that does not converge.
# Standard deviations: the finite difference by which an error is carried through the alignment of the site, and into
# the planes' four numbers. Chosen small enough for both to be linear.
_SMALL_STEP = 1e-3


@dataclass(frozen=True)
class ErrorModes:
    """E error vectors of a site, whose outer products add up to its covariance."""

    stripes: Array  # [E, N, 6]
    planes: Array  # [E, S, 4]

    def stripe_variances(self) -> Array:
        """The variances [N, 6] of the stripes' unknowns."""
        return (self.stripes**2).sum(0)


def error_modes(fit: SurveyFit) -> ErrorModes:
    """The errors of a solved fit. Without known positions, a move of the whole site is no error.

    The first modes are the eigenvectors of the normal equations' covariance, each times its standard deviation. But
    multipath errs alike along a stretch of the walk, which those equations cannot know. So further modes add the
    jackknife's covariance, (G − 1) / G Σ d dᵀ for the changes d from leaving out each of G stretches.
    """
    adjustment = fit.adjustment
    state = fit.state

    def change_to(other: SurveyState) -> Array:
        if adjustment.sightings.has_free_frame:
            other = aligned(adjustment, other, state.stripes[:, SHIFT])
        return np.r_[(other.stripes - state.stripes).ravel(), (other.planes - state.planes).ravel()]

    variances, directions = np.linalg.eigh(adjustment.site_covariance(state, fit.stage))
    modes = []
    for site_step in (directions * np.sqrt(np.maximum(variances, 0))).T:
        step = np.r_[np.zeros(state.walk.size), _SMALL_STEP * site_step]
        modes.append(change_to(adjustment.stepped(state, step)) / _SMALL_STEP)

    rows = np.arange(len(state.walk))
    stretches = np.array_split(rows, min(_STRETCHES, len(rows)))
    for stretch in stretches:
        refitted = fit.without(np.isin(rows, stretch)).solved(_JACKKNIFE_ITERATIONS)
        modes.append(change_to(refitted.state) * np.sqrt((len(stretches) - 1) / len(stretches)))
    stripes, planes = np.split(np.array(modes), [state.stripes.size], 1)
    return ErrorModes(stripes.reshape(len(modes), *state.stripes.shape), planes.reshape(len(modes), -1, 4))


def with_likeliest_tolerance(fit: SurveyFit, variances: Array) -> SurveyFit:
    """The fit solved again, with the tape's error as small as the corrections show it to be.

    This is empirical Bayes (Efron and Morris, 1973). A correction with the variance d², one of `variances` [N, 6],
    follows N(0, σ² + d²), and σ is the likeliest for all stripes together. So a scene that was right stays as it is,
    and so does a stripe of which the walk says less than the tape.
    """
    given = fit.adjustment.tolerance
    squares = fit.corrections**2

    def likeliest_narrowing(columns: slice | int, widest_std: float) -> float:
        total_variances = (widest_std * _NARROWINGS[:, None]) ** 2 + variances[:, columns].ravel()
        costs = (squares[:, columns].ravel() / total_variances + np.log(total_variances)).sum(1)
        return float(_NARROWINGS[costs.argmin()])

    position_factor = likeliest_narrowing(SHIFT, given.stripe_position_m)
    azimuth_factor = likeliest_narrowing(ROTATION, np.radians(given.stripe_azimuth_deg))
    narrower = {
        "stripe_position_m": given.stripe_position_m * position_factor,
        "stripe_azimuth_deg": given.stripe_azimuth_deg * azimuth_factor,
    }
    narrowed = replace(fit.adjustment, tolerance=given.model_copy(update=narrower))
    return replace(fit, state=narrowed.solve(fit.state, fit.stage, _NARROWED_ITERATIONS))
