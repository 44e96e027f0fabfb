"""The frame of an adjusted site, and how well its stripes are known in it."""

from dataclasses import replace

import numpy as np

from torchrs._scene.moving import rotation
from torchrs._site.least_squares import Array
from torchrs._site.survey.adjustment import SHIFT, TURN, Adjustment, Stage, State

_NARROWINGS = 2 ** (-np.arange(17) / 2)  # of the tape's error, that are tried
_BLOCKS = 8  # stretches of a walk round a room: each is metres long, and so has multipath of its own


def aligned(state: State, centres: Array, target: Array, level: bool) -> State:
    """Turned about the vertical and shifted as a whole, so that the stripes' shifts best fit `target` [N, 3].

    `level` keeps the heights, for a UE whose height is known.
    """
    mine = centres + state.site[:, SHIFT]
    theirs = centres + target
    a = mine - mine.mean(0)
    b = theirs - theirs.mean(0)
    angle = np.arctan2((a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]).sum(), (a[:, :2] * b[:, :2]).sum())
    turn = rotation(angle)
    shift = (theirs.mean(0) - turn @ mine.mean(0)) * [1, 1, not level]
    walk = state.walk.copy()
    site = state.site.copy()
    walk[:, :3] = walk[:, :3] @ turn.T + shift
    site[:, SHIFT] = mine @ turn.T + shift - centres
    site[:, TURN] += angle
    normals = state.planes[:, :3] @ turn.T
    return State(walk, site, np.c_[normals, state.planes[:, 3] - normals @ shift], state.psi)


def levelled(state: State, centres: Array, slope: Array) -> State:
    """Tilted as a whole about the stripes' mean, so that a plane with the small `slope` [2] becomes level."""
    turn = np.array([[0, 0, slope[0]], [0, 0, slope[1]], [*-slope, 0]])
    pivot = centres.mean(0)
    walk = state.walk.copy()
    site = state.site.copy()
    walk[:, :3] += (walk[:, :3] - pivot) @ turn.T
    site[:, SHIFT] += (centres + site[:, SHIFT] - pivot) @ turn.T
    return replace(state, walk=walk, site=site)


def supported(adjustment: Adjustment, state: State, stage: Stage, variances: Array) -> State:
    """Adjusted again, with the tape's error as small as the corrections show it to be (Efron and Morris, 1973).

    A correction x with the deviation d follows N(0, σ² + d²), and σ is the likeliest for all stripes together. So a
    scene that was right stays as it is, and so does a stripe of which the walk says less than the tape.
    """
    given = adjustment.tolerance
    squares = (state.site - adjustment.origin) ** 2

    def likeliest(columns: slice | int, widest: float) -> float:
        spreads = (widest * _NARROWINGS[:, None]) ** 2 + variances[:, columns].ravel()
        return float(_NARROWINGS[(squares[:, columns].ravel() / spreads + np.log(spreads)).sum(1).argmin()])

    narrower = {
        "stripe_position_m": given.stripe_position_m * likeliest(SHIFT, given.stripe_position_m),
        "stripe_azimuth_deg": given.stripe_azimuth_deg * likeliest(TURN, np.radians(given.stripe_azimuth_deg)),
    }
    adjustment.tolerance = given.model_copy(update=narrower)
    state = adjustment.solve(state, stage, iterations=10)
    adjustment.tolerance = given
    return state


def site_draws(adjustment: Adjustment, state: State, stage: Stage) -> tuple[Array, Array]:
    """Errors of the stripes [·, N, 6] and of the planes [·, S, 4], whose summed squares are their variances.

    Multipath errs alike along a stretch of the walk, which the normal equations cannot know. So to their own
    covariance is added the jackknife's, from leaving out each of a few stretches. Without known positions, a
    move of the whole site is no error.
    """
    free_frame = not np.isfinite(adjustment.known).any()
    level = adjustment.scene.ue_height_m is not None
    everything = adjustment.use

    def error(other: State) -> Array:
        other = aligned(other, adjustment.centres, state.site[:, SHIFT], level) if free_frame else other
        return np.r_[(other.site - state.site).ravel(), (other.planes - state.planes).ravel()]

    values, vectors = np.linalg.eigh(adjustment.site_covariance(state, stage))
    steps = (vectors * np.sqrt(np.maximum(values, 0))).T
    one = replace(state, walk=state.walk[:1])
    draws = [error(adjustment.stepped(one, 1e-3 * step)) / 1e-3 for step in steps]
    blocks = np.array_split(np.arange(adjustment.count), min(_BLOCKS, adjustment.count))
    for block in blocks:
        adjustment.use = everything * ~np.isin(np.arange(adjustment.count), block)
        draws.append(error(adjustment.solve(state, stage, iterations=3)) * np.sqrt((len(blocks) - 1) / len(blocks)))
    adjustment.use = everything
    stripes, planes = np.split(np.array(draws), [state.site.size], 1)
    return stripes.reshape(len(draws), -1, 6), planes.reshape(len(draws), -1, 4)
