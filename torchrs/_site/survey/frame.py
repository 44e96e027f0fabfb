"""Rigid moves of a whole adjusted site. No line of sight notices them, so they only choose the coordinates.

A state holds the UE's positions in `walk`, each stripe's shift and rotation from the adjustment's scene in `stripes`,
and `planes` [S, 4] with the unit normal n and the offset d of n · p + d = 0.
"""

from dataclasses import replace

import numpy as np

from torchrs._scene.moving import rotation
from torchrs._site.least_squares import Array
from torchrs._site.survey.adjustment import Adjustment
from torchrs._site.survey.state import POSITION, ROTATION, SHIFT, SurveyState


def aligned(adjustment: Adjustment, state: SurveyState, target_shifts: Array) -> SurveyState:
    """The state, shifted and rotated about the vertical so that its stripes' shifts best fit `target_shifts` [N, 3] m.

    This is the Procrustes problem in the plane. For the centred positions a and their targets b, the angle is
    atan2(Σ a × b, Σ a · b). The heights stay if the UE's is known.
    """
    centres = adjustment.model.centres
    present = centres + state.stripes[:, SHIFT]
    target = centres + target_shifts
    a = present - present.mean(0)
    b = target - target.mean(0)
    angle = np.arctan2((a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]).sum(), (a[:, :2] * b[:, :2]).sum())
    matrix = rotation(angle)
    shift = (target.mean(0) - matrix @ present.mean(0)) * [1, 1, adjustment.scene.ue_height_m is None]
    walk = state.walk.copy()
    walk[:, POSITION] = walk[:, POSITION] @ matrix.T + shift
    stripes = state.stripes.copy()
    stripes[:, SHIFT] = present @ matrix.T + shift - centres
    stripes[:, ROTATION] += angle
    normals = state.planes[:, :3] @ matrix.T
    return replace(state, walk=walk, stripes=stripes, planes=np.c_[normals, state.planes[:, 3] - normals @ shift])


def levelled(adjustment: Adjustment, state: SurveyState, tilt: Array) -> SurveyState:
    """The state, tilted about the stripes' mean so that a plane z = `tilt` · (x, y) becomes level.

    The `tilt` [2] is small, so the rotation is taken to first order. The UE and the stripes move, and the planes stay.
    """
    generator = np.array([[0, 0, tilt[0]], [0, 0, tilt[1]], [*-tilt, 0]])  # the rotation, less the identity
    walk = state.walk.copy()
    walk[:, POSITION] += (walk[:, POSITION] - adjustment.pivot) @ generator.T
    stripes = state.stripes.copy()
    stripes[:, SHIFT] += (adjustment.model.centres + stripes[:, SHIFT] - adjustment.pivot) @ generator.T
    return replace(state, walk=walk, stripes=stripes)
