"""The paper's Monte Carlo experiment: its estimators and the default one, on the same snapshots.

"RML" is the best grid point of the paper's relaxed maximum-likelihood cost, and "refined RML" the lowest minimum of
that cost near the grid's deepest dips. "JML" is the joint maximum-likelihood fit with a scatterer, which starts there.
A level is an SDNR in dB. `EXPERIMENT` holds the truth of every trial: the UE's position, its clock and phase offsets,
and one scatterer.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrs import paper
from torchrs._base.batch import take
from torchrs._base.progress import progress_bar
from torchrs._estimator import Estimator
from torchrs._model.simulation import disturbance_covariance, simulate
from torchrs._model.snapshots import Snapshots
from torchrs._plots.style import BLUE, GREEN, ORANGE, PURPLE
from torchrs._scene import SPEED_OF_LIGHT, Scene
from torchrs._studies import metrics
from torchrs._studies.reproduce.common import EXPERIMENT, Reproduction, TrialErrors

_GRID_BATCH = 500  # a count of snapshots that share one pass over the grid's dictionary: more would need more memory


class MethodStyle(NamedTuple):
    """How a method appears in the figures."""

    label: str
    colour: str
    marker: str


METHODS = {
    "RML": MethodStyle("RML grid point, our run", BLUE, "o"),
    "refined RML": MethodStyle("Refined RML, our run (known covariance)", PURPLE, "d"),
    "JML": MethodStyle("JML, our run (known covariance)", ORANGE, "s"),
    "default": MethodStyle("Our default estimator", GREEN, "^"),
}


def trial_errors(run: Reproduction, levels: Sequence[int]) -> dict[int, TrialErrors]:
    """The errors at each SDNR in dB. Levels that an earlier figure has run are not run again."""
    missing_levels = [level for level in levels if level not in run.trials]
    if missing_levels:
        _run_levels(run, missing_levels)
    return {level: run.trials[level] for level in levels}


def _run_levels(run: Reproduction, levels: Sequence[int]) -> None:
    """Simulate and estimate at each SDNR, and store the errors in the `run`."""
    scene = Scene.load("paper")
    covariance = disturbance_covariance(scene, EXPERIMENT["position"], EXPERIMENT["clock_offset"])
    default = Estimator(scene)
    count = run.effort.trials
    levels_at_once = max(1, _GRID_BATCH // count)
    with progress_bar("Monte Carlo trials", len(levels)) as advance:
        for first in range(0, len(levels), levels_at_once):
            group = levels[first : first + levels_at_once]
            snapshot_sets = [simulate(scene, count, level, _seed(run, level), **EXPERIMENT) for level in group]
            grid_points = paper.grid_search(scene, torch.cat([data.y for data in snapshot_sets]), run.effort.grid_step)
            for number, (level, data) in enumerate(zip(group, snapshot_sets, strict=True)):
                grid_point = take(grid_points, slice(number * count, (number + 1) * count))
                results = _paper_stages(scene, data.y, grid_point, covariance)
                results["default"] = default(data.y)
                run.trials[level] = {method: _errors(scene, result, data) for method, result in results.items()}
                advance(1)


def _seed(run: Reproduction, level: int) -> int:
    """A seed for each SDNR from −100 dB up, so that its trials do not depend on which other levels are run."""
    return run.seed + 1000 * (level + 100)


def _paper_stages(scene: Scene, y: Tensor, grid_point: paper.Stage, covariance: Tensor) -> dict[str, Any]:
    """The result after each of the paper's stages, each with one scatterer from the null-space search."""
    assert grid_point.dips is not None
    rml = paper.refine_rml(scene, y, grid_point.dips.position, grid_point.dips.clock_offset, covariance)
    for stage in (grid_point, rml):
        stage.scatterers = paper.find_scatterers(
            scene, y, stage.position, stage.clock_offset, count=1, covariance=covariance
        )
    jml = paper.refine_jml(scene, y, rml.position, rml.clock_offset, rml.phase_offset, rml.scatterers, covariance)
    return {"RML": grid_point, "refined RML": rml, "JML": jml}


def _errors(scene: Scene, result: Any, truth: Snapshots) -> dict[str, Tensor]:
    """The errors [B] m of a `paper.Stage` or an `Estimate`, by quantity.

    The scatterer's is the distance from the one true scatterer to the nearest estimated one.
    """
    assert truth.clock_offset is not None
    assert truth.scatterers is not None
    return {
        "position": (result.position - truth.position).norm(dim=-1),
        "clock": metrics.clock_error(scene, result.clock_offset, truth.clock_offset) * SPEED_OF_LIGHT,
        "scatterer": metrics.scatterer_error(result.scatterers, truth.scatterers)[:, 0],
    }
