"""A site as it is known so far, through which a walk is read again and again.

To read snapshots is to measure their angles, delays and phases with a front end. A fit to those gives a state, whose
`stripes` [N, 6] correct each stripe's position, azimuth, cable (its delay in metres) and phase θ. The first two go into
the scene, and the last two into the calibration.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import torch

from torchrs._files.calibration import Calibration
from torchrs._frontends.front_end import Request
from torchrs._model.responses import Responses, wrap
from torchrs._model.signal import SignalModel
from torchrs._positioning.cycles import likeliest_cycle
from torchrs._scene import SPEED_OF_LIGHT, Scene
from torchrs._scene.moving import with_planes, with_stripes_moved
from torchrs._scene.sections import Tolerance
from torchrs._site.calibration.band_response import shared_response
from torchrs._site.calibration.offsets import blank_calibration
from torchrs._site.held_out import TrialFit, hold_out, wedges
from torchrs._site.least_squares import Array
from torchrs._site.survey.adjustment import Adjustment, SurveyFit
from torchrs._site.survey.sightings import Sightings
from torchrs._site.survey.state import CABLE, ROTATION, SHIFT, STRIPE_PHASE, STRIPE_UNKNOWNS, SurveyStage, SurveyState
from torchrs._site.survey.walk import Walk

# Standard deviations for a scene that gives none. Chosen for a tape measure and the eye.
_TAPE = {"stripe_position_m": 0.05, "stripe_azimuth_deg": 2.0}
# These change from one snapshot to the next, so they are no errors of the site's, and no survey removes them.
_CHANGING_TOLERANCES = ("ue_height_m", "stripe_phase_drift_rad")
# m: the prior about its adjusted position with which a snapshot is read again. Chosen: it keeps the fit in its basin,
# and a tighter one would only echo the adjustment.
_REREAD_STD = 0.05
_MEDIAN_WINDOW = 5  # snapshots over which the first positions are smoothed. It removes two wild ones in a row.
_MOST_TESTED = 150  # held-out snapshots that are located. Chosen: more cost time, and fewer make the verdict noisy.
_TRIAL_ITERATIONS = 4  # Chosen: a trial starts from the whole walk's solution, so it has little way to go.


def prior_tolerance(scene: Scene) -> Tolerance:
    """The scene's tolerance, with a tape measure's where it gives none for the stripes' positions or azimuths."""
    given = scene.tolerance.model_dump() if scene.tolerance else {}
    return Tolerance(**given | {key: given.get(key) or value for key, value in _TAPE.items()})


class CalibratedScene(NamedTuple):
    """A site, as an estimator takes it."""

    scene: Scene
    calibration: Calibration


@dataclass(frozen=True)
class HeldOutScore:
    """How well a trial site locates single snapshots that it was made without."""

    log_odds: float  # the mean log-likelihood of their phases, against uniform ones
    errors: Array  # m, from their positions in the whole walk


class Surveyor:
    """It holds the corrections so far, so that each reading of the snapshots is made in a better site."""

    def __init__(self, scene: Scene, walk: Walk, calibration: Calibration | None) -> None:
        self.given = scene
        self.walk = walk
        # How wrong the given scene may be. The phases get no tolerance, since the survey fits θ.
        self.tolerance = prior_tolerance(scene).model_copy(update={"stripe_phase_rad": 0.0})
        tolerances = self.tolerance.model_dump()
        self.changing_tolerance = {key: tolerances[key] for key in _CHANGING_TOLERANCES if tolerances[key]}
        if calibration is not None:
            calibration.correction(scene)  # refuses one of another scene
        self.calibration = replace(calibration or blank_calibration(scene), map_points=None)
        if self.calibration.band_response is None:
            self.calibration.band_response = shared_response(SignalModel(scene), walk.y, walk.pilots)
        self.scene = scene.replace(tolerance=self.changing_tolerance or None, reflections="free")
        self.applied = np.zeros((len(scene.stripes), STRIPE_UNKNOWNS))  # what `scene` and `calibration` already hold
        # The walk's rows that are adjusted, in order of UE and time. Without times, only known positions are of use.
        if walk.times is None or walk.ues is None:
            self.rows = np.flatnonzero(walk.is_known)
        else:
            self.rows = np.lexsort((walk.times, walk.ues))

    def corrected(self, state: SurveyState) -> CalibratedScene:
        """The site with a state's corrections. The cables' mean is left to the UEs' clocks."""
        scene = with_stripes_moved(self.scene, state.stripes[:, SHIFT], state.stripes[:, ROTATION])
        if len(state.planes):
            scene = with_planes(scene, state.planes)
        stripes = torch.tensor(state.stripes)
        cable = stripes[:, CABLE, None] - stripes[:, CABLE].mean()
        # θ refers to the band's centre, and a calibration's phase to the carrier. They differ by the cable times
        # `centre`, the wavenumber from the one to the other.
        phases = wrap(self.calibration.phases + stripes[:, STRIPE_PHASE, None] + Responses(scene).centre * cable)
        delays = self.calibration.delays + cable / SPEED_OF_LIGHT
        return CalibratedScene(scene, replace(self.calibration, scene=scene, phases=phases, delays=delays))

    def apply(self, state: SurveyState) -> None:
        """Take a state's corrections into the site."""
        self.scene, self.calibration = self.corrected(state)
        self.applied += state.stripes

    def read(self, stage: SurveyStage, position: Array | None, tolerance: dict[str, float] | None = None) -> SurveyFit:
        """Read the snapshots in the present site, and return the start of a fit to them. Invalid rows are dropped.

        Each is read near its `position` [rows, 3] m. Without positions each is searched for, and the fit starts from a
        running median of the float solutions. `tolerance` has keys of a scene's, and says how wrong the site may be.
        `stage` says which phases the fit will use beside the angles and delays. Its prior is about the given scene.
        """
        walk = self.walk
        scene = self.scene.replace(tolerance=self.changing_tolerance | (tolerance or {}) or None)
        near = None if position is None else torch.tensor(np.stack([position, np.full_like(position, _REREAD_STD)], 1))
        pipeline = walk.pipeline(scene, self.calibration, coherent=False)
        located, valid_rows = pipeline.read(*walk.snapshots(self.rows), request=Request(near=near))
        self.rows = self.rows[valid_rows.numpy()]
        sightings = Sightings.of(self.scene, located, walk.known[self.rows])
        if walk.times is not None and walk.ues is not None:
            sightings = replace(sightings, times=walk.times[self.rows], ues=walk.ues[self.rows])
        if position is None:
            assert sightings.ues is not None  # rows that form no walk all have known positions
            position = _without_outliers(located.evidence.position.numpy(), sightings.ues)
        else:
            position = position[valid_rows.numpy()]
        adjustment = Adjustment(self.scene, sightings, self.tolerance, prior_mean=-self.applied)
        start = adjustment.start(np.where(np.isfinite(sightings.known), sightings.known, position))
        return SurveyFit(adjustment, stage, start)

    def held_out_scores(self, fit: SurveyFit, reflections: tuple[str, ...] = ("free",)) -> list[HeldOutScore]:
        """Fit the site without two stretches of the walk, and locate those with each setting of `reflections`.

        The stretches are two opposite wedges of the floor, seen from the walk's middle. The trial always fits θ, even
        if the fit's stage does not.
        """

        def refit(is_fitted: Array) -> SurveyState:
            return fit.without(~is_fitted).solved(_TRIAL_ITERATIONS).with_stripe_phases().state

        (trial,) = hold_out(wedges(fit.state.position), refit, _MOST_TESTED)
        return [self._score(trial, fit.state.position, setting) for setting in reflections]

    def _score(self, trial: TrialFit[SurveyState], position: Array, reflections: str) -> HeldOutScore:
        """Locate a trial's held-out snapshots singly, and compare them with the whole walk's `position` [rows, 3] m."""
        scene, calibration = self.corrected(trial.fit)
        sync = "phase" if scene.sync == "frequency" else scene.sync  # θ holds within this walk
        pipeline = self.walk.pipeline(scene.replace(sync=sync, reflections=reflections), calibration)
        located, valid_rows = pipeline.read(*self.walk.snapshots(self.rows[trial.tested_rows]))
        frame_shift = np.median(trial.fit.position - position, 0)  # the trial's frame may differ a little
        expected = (position + frame_shift)[trial.tested_rows[valid_rows.numpy()]]
        errors = np.linalg.norm(located.estimate.position.numpy() - expected, axis=1)
        # Phases that agree nowhere fix no cycle, however near the angles and delays have come. Where the solution
        # is so `incoherent`, the error counts as a wavelength at least.
        errors = np.maximum(errors, scene.wavelength * located.solution.incoherent.numpy())
        return HeldOutScore(float(likeliest_cycle(located.evidence).log_odds.mean()), errors)


def _without_outliers(position: Array, ues: Array) -> Array:
    """A running median of each UE's positions [B, 3] m, whose rows are in order of UE and time."""
    walks = [position[ues == ue] for ue in np.unique(ues)]
    return np.concatenate([scipy.ndimage.median_filter(walk, (_MEDIAN_WINDOW, 1), mode="nearest") for walk in walks])
