"""Coverage: the probability of a fix and its error at each position, predicted and if asked for also simulated.

A fix is an estimate within λ/4 of the truth. `prediction.py` gives its probability from the Fisher information. The
hybrid bound is the Cramér-Rao bound with the estimator's priors. P counts the positions here.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrs._base import limits
from torchrs._base.batch import Batch
from torchrs._base.columns import to_columns
from torchrs._base.errors import InputError
from torchrs._estimator import Estimator
from torchrs._model import arguments
from torchrs._model.arguments import Values
from torchrs._model.bounds import bounds
from torchrs._model.sampler import Draws
from torchrs._model.signal import SignalModel, shared_model
from torchrs._model.simulation import simulate
from torchrs._model.tables import check_device
from torchrs._pipeline.one_band import check_locatable
from torchrs._planning.link_budget import LinkBudget
from torchrs._planning.prediction import CHUNK_ENTRIES, MAP_POSITIONS, floor_grid, predict_fixes
from torchrs._scene import Scene, SceneLike

MOST_TRIALS = 10**6  # a count that only refuses a mistake
_TRIAL_SAMPLES = 2**24  # a count of complex64 samples that are simulated at once: 128 MiB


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
        seed: Of the simulation.
        device: Where to work. By default the device of `position`.
        progress: Called with counts that add up to P × `trials`, or to P without trials.
    """
    scene = Scene.load(scene)
    link = LinkBudget(sdnr_db, power_dbm, noise_figure_db, blocked)
    check_locatable(scene)
    limits.check_count("trials", trials, 0, MOST_TRIALS)
    device = arguments.device_of(position) if device is None else check_device(device)
    model = shared_model(scene, device)
    position = floor_grid(model, MAP_POSITIONS) if position is None else _checked_positions(model, position)
    if not trials:
        return _predicted(model, position, link, progress)
    predicted = _predicted(model, position, link, None)
    return replace(predicted, fix_rate=_simulated_fix_rate(scene, predicted, blocked, trials, seed, progress))


def default_positions(scene: Scene) -> Tensor:
    """The positions [P, 3] m that `coverage` takes if it is given none."""
    return floor_grid(SignalModel(scene), MAP_POSITIONS)


def _checked_positions(model: SignalModel, position: Values) -> Tensor:
    """A caller's positions as [P, 3] m. They must be finite, and inside both the region and the room."""
    position = arguments.finite("position", arguments.per_item("position", position, (3,), model.device))
    if not len(position):
        raise InputError("position is empty.")
    is_outside_region = (position != position.clamp(*model.region)).any(-1)
    # The depth is the distance inside the room's outline. A nanometre allows for rounding on a wall.
    is_outside = is_outside_region | (model.geometry.plan.depth(position) < -1e-9)
    if is_outside.any():
        row = int(is_outside.byte().argmax())
        raise InputError(f"position {row}, at {position[row].tolist()} m, is outside the room or its 'region'.")
    return position


def _predicted(
    model: SignalModel, position: Tensor, link: LinkBudget, progress: Callable[[int], None] | None
) -> Coverage:
    """The coverage without simulation, in chunks. A position's work grows with the cube of the number of stripes."""
    sdnr_db = link.sdnr_at(model.scene, position)
    chunk_size = max(1, CHUNK_ENTRIES // model.shape[0] ** 3)
    probabilities = []
    stds = []
    for chunk_position, chunk_sdnr_db in zip(position.split(chunk_size), sdnr_db.split(chunk_size), strict=True):
        probabilities.append(predict_fixes(model, chunk_position, chunk_sdnr_db, link.blocked))
        stds.append(bounds(model.scene, chunk_position, chunk_sdnr_db, hybrid=True).position)
        if progress:
            progress(len(chunk_position))
    return Coverage(
        position=position, fix_chance=torch.cat(probabilities), position_std=torch.cat(stds), sdnr_db=sdnr_db
    )


def _simulated_fix_rate(
    scene: Scene, predicted: Coverage, blocked: float, trials: int, seed: int, progress: Callable[[int], None] | None
) -> Tensor:
    """The default estimator's share of fixes [P] at the positions and SDNRs of a prediction.

    Each trial is a snapshot at every position, with no scatterer. A scene with a `tolerance` is drawn anew for each,
    and so is the UE's height.
    """
    device = predicted.position.device
    count = len(predicted)
    estimator = Estimator(scene).to(device)
    draws = Draws(device, seed)
    height_std = scene.tolerance.ue_height_m if scene.tolerance else 0
    trials_at_once = 1 if scene.tolerance else max(1, _TRIAL_SAMPLES // (count * math.prod(scene.shape)))
    fixes = torch.zeros_like(predicted.fix_chance)
    for first in range(0, trials, trials_at_once):
        repeats = min(trials_at_once, trials - first)
        position = predicted.position.repeat(repeats, 1)
        position[:, 2] += height_std * draws.normal(len(position))
        data = simulate(
            scene,
            sdnr_db=predicted.sdnr_db.repeat(repeats),
            seed=int(draws.uniform(0, limits.SEED / 2, 1)),  # one draw from that range
            scatterers=0,
            position=position,
            path_phases="random",
            device=device,
            blocked=blocked,
            draw_tolerance=scene.tolerance is not None,
        )
        error = (estimator(data.y, progress=progress).position - position).norm(dim=-1)
        fixes = fixes + (error < scene.wavelength / 4).view(repeats, count).sum(0)
    return fixes / trials
