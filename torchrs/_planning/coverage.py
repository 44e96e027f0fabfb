"""Coverage: the chance of a fix and the error at each place, from the hybrid bound's information."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import scipy.constants
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base import limits
from torchrs._base.batch import Batch
from torchrs._base.columns import to_columns
from torchrs._base.errors import InputError
from torchrs._estimator import Estimator
from torchrs._frontends.initializers.beams import cell_centres
from torchrs._model import arguments
from torchrs._model.arguments import Values
from torchrs._model.bounds import bounds
from torchrs._model.information import Information
from torchrs._model.sampler import Draws
from torchrs._model.signal import SignalModel, shared_model
from torchrs._model.simulation import simulate, transmit_power
from torchrs._model.tables import check_device, full_precision
from torchrs._model.unknowns import Unknowns
from torchrs._pipeline.one_band import check_locatable
from torchrs._planning.blockage import blockage_patterns
from torchrs._planning.success import fix_chance
from torchrs._positioning.observables import BLOCKED_WEIGHT
from torchrs._scene import Scene, SceneLike, extents

PLACES = 1000  # of a map, over the region's floor
SURE = 0.99  # a chance above this counts as covered
_TEMPERATURE = 290.0  # K, at which a noise figure is defined
_AT_ONCE = 2**21  # entries of the covariances that are decorrelated together
_UNIFORM = (2 * math.pi) ** 2  # rad²: a phase with this variance tells no cycle
_TRIAL_SAMPLES = 2**24  # of the snapshots that are simulated at once


@dataclass(kw_only=True, repr=False)
class Coverage(Batch):
    """What a scene promises at P places.

    Attributes:
        position: [P, 3] m.
        fix_chance: [P], the predicted chance of an error under λ/4.
        position_std: [P] m, the hybrid bound with no stripe blocked: the root-mean-square error of a fix.
        sdnr_db: [P], as given, or what the UE's power gives there.
        fix_rate: [P], the default estimator's share of fixes in simulated snapshots. None without `trials`.
    """

    position: Tensor
    fix_chance: Tensor
    position_std: Tensor
    sdnr_db: Tensor
    fix_rate: Tensor | None = None

    def to_dict(self) -> dict[str, NDArray[Any]]:
        """The CSV file's columns [P], such as `position_x`, for `pandas.DataFrame`."""
        return to_columns({name: values for name, values in vars(self).items() if values is not None})


@dataclass(frozen=True)
class Link:
    """How strong the UE is, and how often a line of sight is blocked."""

    sdnr_db: Values | None
    power_dbm: float | None
    noise_figure_db: float
    blocked: float

    def __post_init__(self) -> None:
        if (self.sdnr_db is None) == (self.power_dbm is None):
            which = "only one" if self.power_dbm is not None else "one"
            raise InputError(f"Give {which} of sdnr_db (--sdnr-db) and the UE's power_dbm (--power-dbm).")
        for name, low, high in (("power_dbm", -200, 100), ("noise_figure_db", 0, 100), ("blocked", 0, 1)):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, numbers.Real) and low <= float(value) <= high):
                raise InputError(f"{name} must be a number from {low} to {high}, not {value!r}.")

    def sdnr_at(self, scene: Scene, position: Tensor) -> Tensor:
        """[P] dB. The noise is k T F over the subcarriers in use."""
        if self.power_dbm is None:
            given = arguments.decibels(self.sdnr_db, position.device)
            return arguments.same_batch(len(position), sdnr_db=given)[0]
        noise = scipy.constants.k * _TEMPERATURE * scene.shape[2] * scene.subcarriers.spacing_hz
        over_noise = self.power_dbm - 30 - 10 * math.log10(noise) - self.noise_figure_db
        return over_noise - 10 * transmit_power(scene, position, 0.0).log10()


def coverage(
    scene: SceneLike,
    position: Values | None = None,
    sdnr_db: Values | None = None,
    power_dbm: float | None = None,
    noise_figure_db: float = 7,
    blocked: float = 0.0,
    trials: int = 0,
    *,
    seed: int = 0,
    device: str | torch.device | None = None,
    progress: Callable[[int], None] | None = None,
) -> Coverage:
    """Predict the chance of a fix and its error, with no simulation. Give either `sdnr_db` or `power_dbm`.

    It allows for the room's outline, the elements' patterns, an unknown height, `sync` and `tolerance`. It knows no
    furniture but `blocked`, and it is too hopeful within half a metre of a wall.

    Args:
        scene: A Scene, a preset's name or a path.
        position: [3] or [P, 3] m. By default about 1,000 places over the floor, at the UE's height or else halfway up.
        sdnr_db: A number or [P]. The UE's power is then set anew at each place, to give it.
        power_dbm: The UE's power over the whole band, the same at all places. Its antenna has no gain.
        noise_figure_db: The stripes', for `power_dbm`.
        blocked: The chance that furniture blocks a line of sight, as for `simulate`.
        trials: Snapshots to simulate and estimate at each place, for `fix_rate`.
        seed: Of those.
        device: Where to work. By default the device of `position`.
        progress: Called with counts that add up to P × `trials`, or to P without trials.
    """
    scene = Scene.load(scene)
    link = Link(sdnr_db, power_dbm, noise_figure_db, blocked)
    check_locatable(scene)
    limits.check_count("trials", trials, 0, 10**6)
    model = shared_model(scene, arguments.device_of(position) if device is None else check_device(device))
    position = floor_grid(model, PLACES) if position is None else _inside(model, position)
    predicted = _predicted(model, position, link, None if trials else progress)
    return with_trials(scene, predicted, blocked, trials, seed, progress) if trials else predicted


def _predicted(model: SignalModel, position: Tensor, link: Link, progress: Callable[[int], None] | None) -> Coverage:
    level = link.sdnr_at(model.scene, position)
    size = max(1, _AT_ONCE // model.shape[0] ** 3)  # a place's work grows with the cube of the number of stripes
    chance = []
    std = []
    for places, levels in zip(position.split(size), level.split(size), strict=True):
        chance.append(chances(model, places, levels, link.blocked))
        std.append(bounds(model.scene, places, levels, hybrid=True).position)
        if progress:
            progress(len(places))
    return Coverage(position=position, fix_chance=torch.cat(chance), position_std=torch.cat(std), sdnr_db=level)


def floor_grid(model: SignalModel, count: int) -> Tensor:
    """The centres [P, 3] of about `count` square cells over the region, less those outside the room."""
    region = model.ue_region.cpu()
    step = math.sqrt(float((region[1] - region[0])[:2].prod()) / count)
    points = cell_centres(region, [step, step, math.inf], 2 * count)[0].to(model.device)
    if not len(points := points[model.geometry.plan.contains(points)]):
        raise InputError("No part of 'region' lies inside 'room.outline'.")
    return points


def _inside(model: SignalModel, position: Values) -> Tensor:
    position = arguments.finite("position", arguments.per_item("position", position, (3,), model.device))
    if not len(position):
        raise InputError("position is empty.")
    outside = (position != position.clamp(*model.region)).any(-1) | (model.geometry.plan.depth(position) < -1e-9)
    if outside.any():
        row = int(outside.byte().argmax())
        raise InputError(f"position {row}, at {position[row].tolist()} m, is outside the room or its 'region'.")
    return position


def chances(model: SignalModel, position: Tensor, sdnr_db: Tensor, blocked: float) -> Tensor:
    """Of a fix [P]. Each stripe has a phase of its own, and their differences are the ambiguities."""
    unknowns = Unknowns(model)
    stripes = model.shape[0]
    pilots = arguments.unit_pilots(model.scene, None, model.device)
    information = Information(model, pilots, unknowns.axes, coherent=True, priors=unknowns, own_phase=True)
    clear, weights = (values.to(model.device) for values in blockage_patterns(stripes, blocked))
    size = min(information.chunk_size(0), max(1, _AT_ONCE // (len(clear) * (information.phases.start + stripes) ** 2)))
    parts = []
    with full_precision(model.device):
        for places, levels in zip(position.split(size), sdnr_db.split(size), strict=True):
            covariance = _float_covariance(information, places, levels, clear)
            parts.append(fix_chance(covariance.flatten(0, 1), unknowns.axes, model.scene.wavelength / 4))
    return (torch.cat(parts).view(len(position), -1) @ weights).clamp_max(1)


def _float_covariance(information: Information, position: Tensor, sdnr_db: Tensor, clear: Tensor) -> Tensor:
    """[P, S, D + C, D + C]: of the position, and of the C = N − 1 phase differences in cycles if the stripes share one.

    A blocked stripe's delay and angles count as little as they do in the estimator, and its phase not at all.
    """
    model = information.model
    axes = information.dimensions
    phases = slice(information.phases.start, None)
    none = position[:, :0]
    of_stripes, _, shear = information.of_stripes(position, sdnr_db, none[..., None].expand(-1, 0, 3), none)
    fisher = _summed(of_stripes, clear + BLOCKED_WEIGHT * (1 - clear))
    shear = pad(shear, (0, model.shape[0] - 1))
    # What nothing observes stays within the region, a period of the delays, or a turn.
    prior = torch.full_like(fisher[0, 0, 0], extents.period(model.scene) ** -2)
    prior[:axes] = 12 / (model.region[1] - model.region[0])[:axes].square()
    prior[phases] = 1 / _UNIFORM
    covariance = torch.linalg.inv_ex(fisher + (prior + information.on_height(prior)).diag())[0]
    covariance.diagonal(dim1=2, dim2=3)[..., phases] += _UNIFORM * (1 - clear)
    # A stripe's own phase offset is the phase that arrives, turned back by its path.
    eye = torch.eye(len(prior)).to(prior)
    cycles = (eye[phases] - shear) / (2 * math.pi)
    cycles = (cycles[:, 1:] - cycles[:, :1])[:, : len(cycles[0]) * (model.scene.sync == "phase")]
    wanted = torch.cat([eye[:axes].expand(len(cycles), -1, -1), cycles], 1)[:, None]
    return wanted @ covariance @ wanted.mT


def _summed(of_stripes: Tensor, weights: Tensor) -> Tensor:
    """The information [P, S, X + N, X + N] of all stripes, under each row of `weights` [S, N].

    A stripe's own [P, N, X + 1, X + 1] is over the X unknowns that all share, and then its phase.
    """
    shared = torch.einsum("sn,pnij->psij", weights, of_stripes[..., :-1, :-1])
    last_rows = weights[..., None] * of_stripes[:, None, :, -1]
    coupling = last_rows[..., :-1]
    phases = torch.diag_embed(last_rows[..., -1])
    return torch.cat([torch.cat([shared, coupling.mT], -1), torch.cat([coupling, phases], -1)], -2)


def with_trials(
    scene: Scene, predicted: Coverage, blocked: float, trials: int, seed: int, progress: Callable[[int], None] | None
) -> Coverage:
    """With the default estimator's `fix_rate`.

    Each trial is a snapshot at every place, with no scatterer. A scene with a `tolerance` is drawn anew for each.
    """
    device = predicted.position.device
    count = len(predicted)
    estimator = Estimator(scene).to(device)
    draws = Draws(device, seed)
    fixes = torch.zeros_like(predicted.fix_chance)
    together = 1 if scene.tolerance else max(1, _TRIAL_SAMPLES // (count * math.prod(scene.shape)))
    for first in range(0, trials, together):
        repeats = min(together, trials - first)
        position = predicted.position.repeat(repeats, 1)
        position[:, 2] += (scene.tolerance.ue_height_m if scene.tolerance else 0) * draws.normal(len(position))
        data = simulate(
            scene,
            sdnr_db=predicted.sdnr_db.repeat(repeats),
            seed=int(draws.uniform(0, limits.SEED / 2, 1)),
            scatterers=0,
            position=position,
            path_phases="random",
            device=device,
            blocked=blocked,
            draw_tolerance=scene.tolerance is not None,
        )
        error = (estimator(data.y, progress=progress).position - position).norm(dim=-1)
        fixes = fixes + (error < scene.wavelength / 4).view(repeats, count).sum(0)
    return replace(predicted, fix_rate=fixes / trials)
