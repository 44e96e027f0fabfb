"""The probability of a fix at each position, from the Fisher information with the estimator's priors.

Each stripe is given a phase of its own. The inverse of the information is then the covariance of the float solution and
of those phases, whose differences in cycles are the ambiguities. `success.py` turns that into a probability, which is
averaged over the patterns of blocked stripes from `blockage.py`.

The axes are P positions, S patterns and C ambiguities. The unknowns are the X that all stripes share, which are the
UE's D coordinates and the clocks, and then the N stripes' phases. So `information.phases.start` is X. A stripe's phase
here is the one that arrives on its line of sight: its offset φ, less k times the range.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.errors import InputError
from torchrs._frontends.initializers.beams import cell_centres
from torchrs._model import arguments
from torchrs._model.information import Information
from torchrs._model.signal import SignalModel
from torchrs._model.tables import full_precision
from torchrs._model.unknowns import Unknowns
from torchrs._planning.blockage import blockage_patterns
from torchrs._planning.success import fix_probability
from torchrs._positioning.observables import BLOCKED_WEIGHT
from torchrs._scene import extents

MAP_POSITIONS = 1000  # a count over the floor. A design choice: more are finer, and take longer in proportion.
CHUNK_ENTRIES = 2**21  # a count of the covariances' entries that are worked on at once: 16 MiB for each array
_UNKNOWN_PHASE_VARIANCE = (2 * math.pi) ** 2  # rad²: with a deviation of a whole cycle, a phase says nothing


def floor_grid(model: SignalModel, count: int) -> Tensor:
    """The centres [P, 3] m of about `count` square cells over the region, less those outside the room.

    They lie at the UE's height, or halfway up the region if that is unknown.
    """
    region = model.ue_region.cpu()
    floor_area = float((region[1] - region[0])[:2].prod())
    step = math.sqrt(floor_area / count)
    # The infinite step gives one layer. The limit of twice the count leaves room for rounding each side up.
    centres, _step_growth = cell_centres(region, [step, step, math.inf], most=2 * count)
    centres = centres.to(model.device)
    inside = centres[model.geometry.plan.contains(centres)]
    if not len(inside):
        raise InputError("No part of 'region' lies inside 'room.outline'.")
    return inside


def predict_fixes(model: SignalModel, position: Tensor, sdnr_db: Tensor, blocked: float) -> Tensor:
    """The probability [P] of a fix at each `position` [P, 3] m, where a line of sight is `blocked` that often.

    `sdnr_db` [P] is the SDNR that each position would have if nothing blocked a path.
    """
    unknowns = Unknowns(model)
    stripes = model.shape[0]
    pilots = arguments.unit_pilots(model.scene, pilots=None, device=model.device)
    information = Information(model, pilots, unknowns.axes, coherent=True, priors=unknowns, phase_per_stripe=True)
    is_clear, weights = blockage_patterns(stripes, blocked)
    is_clear = is_clear.to(model.device)
    entries_per_position = len(is_clear) * (information.phases.start + stripes) ** 2
    # The paths' responses limit a chunk. With many stripes that may be blocked, the covariances limit it first.
    chunk_size = min(information.chunk_size(scatterers=0), max(1, CHUNK_ENTRIES // entries_per_position))
    chunks = []
    with full_precision(model.device):
        for chunk_position, chunk_sdnr_db in zip(position.split(chunk_size), sdnr_db.split(chunk_size), strict=True):
            covariance = _float_covariance(information, chunk_position, chunk_sdnr_db, is_clear)
            chunks.append(fix_probability(covariance.flatten(0, 1), unknowns.axes, model.scene.wavelength / 4))
    by_pattern = torch.cat(chunks).view(len(position), -1)
    return (by_pattern @ weights.to(model.device)).clamp_max(1)


def _float_covariance(information: Information, position: Tensor, sdnr_db: Tensor, is_clear: Tensor) -> Tensor:
    """The covariance [P, S, D + C, D + C] of the position in m and C ambiguities, for each row of `is_clear` [S, N].

    It is T (J + J₀)⁻¹ Tᵀ, with the information J, the prior's J₀, and the Jacobian T of the wanted quantities. A
    blocked stripe's information is multiplied by `BLOCKED_WEIGHT`, as in the estimator. Its phase says nothing, and so
    gains `_UNKNOWN_PHASE_VARIANCE`.
    """
    phases = slice(information.phases.start, None)
    no_radii = position[:, :0]  # [P, 0]: the prediction has no scatterers, and so none of their radii
    no_scatterers = no_radii[..., None].expand(-1, 0, 3)
    stripe_fisher, _, path_phase_jacobian = information.of_stripes(position, sdnr_db, no_scatterers, no_radii)
    fisher = _summed_over_stripes(stripe_fisher, is_clear + BLOCKED_WEIGHT * (1 - is_clear))
    prior = _prior_information(information, template=fisher[0, 0, 0])
    covariance = torch.linalg.inv_ex(fisher + prior.diag())[0]
    covariance.diagonal(dim1=2, dim2=3)[..., phases] += _UNKNOWN_PHASE_VARIANCE * (1 - is_clear)
    jacobian = _position_and_ambiguities(information, path_phase_jacobian)[:, None]
    return jacobian @ covariance @ jacobian.mT


def _summed_over_stripes(stripe_fisher: Tensor, weights: Tensor) -> Tensor:
    """The information [P, S, X + N, X + N] of all stripes, under each row of `weights` [S, N].

    `stripe_fisher` [P, N, X + 1, X + 1] is over the X unknowns that all stripes share, and then the stripe's phase.
    """
    shared = torch.einsum("sn,pnij->psij", weights, stripe_fisher[..., :-1, :-1])
    phase_rows = weights[..., None] * stripe_fisher[:, None, :, -1]
    coupling = phase_rows[..., :-1]
    phases = torch.diag_embed(phase_rows[..., -1])
    top = torch.cat([shared, coupling.mT], -1)
    bottom = torch.cat([coupling, phases], -1)
    return torch.cat([top, bottom], -2)


def _prior_information(information: Information, template: Tensor) -> Tensor:
    """The diagonal [X + N] of a weak prior's information, which keeps the matrix invertible. `template` lends its type.

    A coordinate is uniform over the region's length L, and so has the variance L² / 12. A clock has the deviation of
    the delays' period, and a phase that of a cycle. A height that the scene gives within a tolerance adds its own.
    """
    model = information.model
    axes = information.dimensions
    prior = torch.full_like(template, extents.period(model.scene) ** -2)
    prior[:axes] = 12 / (model.region[1] - model.region[0])[:axes].square()
    prior[information.phases.start :] = 1 / _UNKNOWN_PHASE_VARIANCE
    return prior + information.on_height(prior)


def _position_and_ambiguities(information: Information, path_phase_jacobian: Tensor) -> Tensor:
    """The Jacobian T [P, D + C, X + N] of the position and of the C = N − 1 ambiguities, by the unknowns.

    Stripe n's phase offset φₙ is the phase that arrives, less its path's phase −k rₙ. That one's Jacobian is
    `path_phase_jacobian` [P, N, X + 1]. Ambiguity n is (φₙ − φ₀) / 2π. Stripes that share no phase have C = 0.
    """
    model = information.model
    # Its last column is for a single phase. Padding gives it a column for each stripe's.
    path_phase_jacobian = pad(path_phase_jacobian, (0, model.shape[0] - 1))
    count, _, unknowns = path_phase_jacobian.shape
    identity = torch.eye(unknowns).to(path_phase_jacobian)
    position = identity[: information.dimensions].expand(count, -1, -1)
    if model.scene.sync != "phase":
        return position.contiguous()
    offsets = (identity[information.phases.start :] - path_phase_jacobian) / (2 * math.pi)
    ambiguities = offsets[:, 1:] - offsets[:, :1]
    return torch.cat([position, ambiguities], 1)
