"""Pictures for a notebook. Each draws on a Matplotlib Axes, by default a new one, and returns it."""

from typing import TYPE_CHECKING

import torch
from matplotlib.axes import Axes

from torchrs._base.errors import InputError, check_choice
from torchrs._estimator import Estimator
from torchrs._model import arguments
from torchrs._model.arguments import Values
from torchrs._model.losses import ncp_loss, rml_loss
from torchrs._model.snapshots import Snapshots
from torchrs._model.tables import on_cpu
from torchrs._pipeline.scatterer_map import ScattererMap
from torchrs._plots.comparison import KINDS, draw_panel, levels_of
from torchrs._plots.estimates import error_ecdf, estimates_on_plan, mark_truth
from torchrs._plots.heat_maps import cost_surface
from torchrs._plots.room import floor_plan, mark_scatterers
from torchrs._plots.style import new_axes, with_legend
from torchrs._positioning.estimate import Estimate, as_batch
from torchrs._positioning.measurements import Measurements
from torchrs._scene import Scene, SceneLike

if TYPE_CHECKING:
    from torchrs._studies.comparison import Comparison

__all__ = ["comparison", "cost", "errors", "plan"]

Truth = Snapshots | Measurements | Values
_COST_CHUNK = 512  # a count of positions at once, which bounds the memory


@on_cpu
def plan(
    scene: SceneLike,
    estimate: Estimate | ScattererMap | None = None,
    truth: Truth | None = None,
    *,
    ax: Axes | None = None,
    map: ScattererMap | None = None,
) -> Axes:
    """The floor plan, with up to 400 of the estimates.

    Args:
        scene: A Scene, a preset's name or a path.
        estimate: From an Estimator, `locate` or a Tracker. A single one is drawn with its lines of sight, and up to 20
            with their scatterers' 99% ellipses. A ScattererMap may stand here too.
        truth: Positions [B, 3] m, or Snapshots or Measurements that hold them.
        ax: Where to draw.
        map: From `Estimator.map`. It is drawn with its 99% ellipses.
    """
    scene = Scene.load(scene)
    ax = ax or new_axes()
    if isinstance(estimate, ScattererMap):
        map = estimate
        estimate = None
    if map is not None:
        mark_scatterers(ax, map.position.cpu(), map.covariance.cpu())
    if estimate is None:
        floor_plan(ax, scene)
        if truth is not None:
            mark_truth(ax, _positions(truth, count=None))
    else:
        estimate = _detached_on_cpu(estimate)
        true_arrays = {} if truth is None else {"position": _positions(truth, len(estimate))}
        estimates_on_plan(ax, scene, estimate, true_arrays)
    return with_legend(ax, outside=True)


@on_cpu
def errors(
    scene: SceneLike, estimate: Estimate, truth: Truth, *, label: str = "Estimates", ax: Axes | None = None
) -> Axes:
    """The share of estimates within each distance of the truth, in mm. Call it again to add a curve.

    Args:
        scene: A Scene, a preset's name or a path.
        estimate: For B rows.
        truth: Positions [B, 3] m, or Snapshots or Measurements that hold them. Rows of NaN are left out.
        label: For the legend.
        ax: Where to draw.
    """
    estimate = _detached_on_cpu(estimate)
    ax = ax or new_axes()
    position = _positions(truth, len(estimate))
    distance = (estimate.position - position).norm(dim=-1)
    is_known = position.isfinite().all(-1)
    error_ecdf(ax, Scene.load(scene), distance[is_known], label)
    return with_legend(ax)


@on_cpu
def cost(
    scene: SceneLike,
    y: Values,
    position: Values | None = None,
    clock_offset: Values | None = None,
    *,
    kind: str | None = None,
    reach: float = 0.3,
    points: int = 101,
    pilots: Values | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One snapshot's cost over the floor plan, around a position and at its height.

    Args:
        scene: A Scene, a preset's name or a path.
        y: Complex [N, M, K].
        position: [3] m, the middle of the picture. By default the snapshot's estimate.
        clock_offset: s. By default the estimate's.
        kind: "coherent" for `rml_loss`, or "noncoherent" for `ncp_loss`. By default what the scene's `sync` allows.
        reach: Metres to each side.
        points: How many along each edge of the picture.
        pilots: Complex [K]. Constant by default.
        ax: Where to draw.
    """
    scene = Scene.load(scene)
    y = arguments.snapshots(scene, y).detach().cpu()
    kind = kind or ("coherent" if scene.sync == "phase" else "noncoherent")
    check_choice("kind", kind, ["coherent", "noncoherent"])
    if len(y) != 1 or not reach > 0 or points < 2:
        raise InputError(f"A cost is drawn for one snapshot, not {len(y)}, with a positive reach and 2 points or more.")
    if position is None or clock_offset is None:
        estimate = Estimator(scene, scatterers=0)(y, pilots=pilots)
        position = estimate.position if position is None else position
        clock_offset = estimate.clock_offset if clock_offset is None else clock_offset
    centre = arguments.finite("position", _positions(position, count=1)[0])
    steps = torch.linspace(-reach, reach, points, dtype=torch.float64)
    loss = rml_loss if kind == "coherent" else ncp_loss
    grid = centre + torch.cartesian_prod(steps, steps, steps.new_zeros(1))
    with torch.no_grad():
        costs = torch.cat([loss(scene, y, chunk, clock_offset, pilots=pilots) for chunk in grid.split(_COST_CHUNK)])
    ax = ax or new_axes()
    cost_surface(ax, costs.view(points, points), centre.tolist(), reach, kind.capitalize(), "Cost")
    return ax


@on_cpu
def comparison(
    result: "Comparison", kind: str | None = None, ax: Axes | None = None, *, sdnr_db: float | None = None
) -> Axes:
    """One of `compare`'s figures, with errors in metres, beside the hybrid bound.

    Args:
        result: From `compare`.
        kind: "error_vs_sdnr", which is the default, "start_vs_sdnr", "rmse_vs_sdnr" or "fix_rate_vs_sdnr". Or at one
            SDNR "ecdf", which is the default for a file's snapshots, or "accuracy_vs_time".
        ax: Where to draw.
        sdnr_db: Which level the last two show. By default the middle one.
    """
    if not hasattr(result, "_outcomes"):
        raise InputError(f"result must come from `compare`, and this is a {type(result).__name__}.")
    levels = levels_of(result._outcomes)
    is_from_file = levels == [None]
    kind = kind or ("ecdf" if is_from_file else "error_vs_sdnr")
    check_choice("kind", kind, KINDS)
    is_against_sdnr = kind.endswith("sdnr")
    if is_from_file and is_against_sdnr:
        raise InputError("A file's snapshots have no SDNR to draw against. Use kind='ecdf' or 'accuracy_vs_time'.")
    if sdnr_db is not None and (sdnr_db not in levels or is_against_sdnr):
        raise InputError(f"sdnr_db picks one of the levels {levels} for 'ecdf' or 'accuracy_vs_time'.")
    ax = ax or new_axes()
    level = levels[len(levels) // 2] if sdnr_db is None else sdnr_db
    draw_panel(ax, result._scene, result._outcomes, kind, level)
    return with_legend(ax)


def _detached_on_cpu(estimate: Estimate) -> Estimate:
    return as_batch(estimate).to("cpu")._map(lambda values: values.detach() if torch.is_tensor(values) else values)


def _positions(truth: Truth, count: int | None) -> torch.Tensor:
    """The true positions [B, 3] m on the CPU. With a `count`, they have that many rows, or one is repeated."""
    position = truth.position if isinstance(truth, Snapshots | Measurements) else truth
    if position is None and truth is not None:
        raise InputError("truth has no 'position'.")
    position = arguments.per_item("truth", position, (3,), torch.device("cpu"))
    (position,) = arguments.same_batch(count, truth=position)
    return position.detach()
