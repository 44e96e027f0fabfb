"""The paper's three costs over the position: smooth without the carrier's phase, and spiky with it.

Each is the whitened residual's energy once the paths' gains are fitted. In the noncoherent cost (NCP) each line of
sight has a free phase. In the relaxed maximum-likelihood cost (RML) they share one phase offset. The joint one (JML)
also has the scatterer's paths.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrs._base.progress import progress_bar
from torchrs._model.losses import jml_loss, ncp_loss, rml_loss
from torchrs._model.simulation import disturbance_covariance, simulate
from torchrs._plots.heat_maps import cost_surface
from torchrs._plots.style import BLUE, GREEN, GREY, ORANGE, RED, picture
from torchrs._scene import Scene
from torchrs._studies.reproduce.common import EXPERIMENT, Reproduction, Section
from torchrs._studies.tables import markdown

_SDNR_DB = 20  # of the one snapshot
_HALF_WIDTH_M = 0.4  # on each side of the UE: nearly five wavelengths
_CUT_POINTS = 801  # a count that puts them 1 mm apart
_CHUNK = 512  # a count of positions at once, which bounds the memory


class _CostStyle(NamedTuple):
    """How a cost appears in the figure, and what the paper says of it."""

    label: str
    colour: str
    dashes: str
    claim: str


_STYLES = {
    "noncoherent": _CostStyle("Noncoherent (NCP)", BLUE, "-.", "smooth"),
    "coherent": _CostStyle("Coherent (RML)", ORANGE, "--", "spiky on the wavelength's scale"),
    "coherent_with_scatterer": _CostStyle(
        "Coherent with the scatterer (JML)", GREEN, "-", "spiky, and lowest at the truth"
    ),
}
_REMARKS = (
    "One snapshot at 20 dB, with the true clock offset and the known covariance; JML also has the true phase offset "
    "and scatterer. The ripples' directions follow the inferred stripe positions, and the values follow the "
    "noise drawn."
)


class _SampledCosts(NamedTuple):
    """The costs at P positions."""

    position: Tensor  # [P, 3] m
    costs: dict[str, Tensor]  # [P] each, in units of the noise

    def rows(self, kind: str) -> list[dict[str, Any]]:
        """A row of the CSV file for each position."""
        names = ["x_m", "y_m", *self.costs]
        table = torch.stack([self.position[:, 0], self.position[:, 1], *self.costs.values()], 1)
        return [{"kind": kind} | dict(zip(names, row, strict=True)) for row in table.tolist()]


def figure(run: Reproduction, path: Path) -> Section:
    """One snapshot's costs over a square about the true position, and on a finer cut through it along x."""
    side = run.effort.map_side + 1
    ue = torch.tensor(EXPERIMENT["position"], dtype=torch.float64)
    steps = torch.linspace(-_HALF_WIDTH_M, _HALF_WIDTH_M, side, dtype=torch.float64)
    cut_steps = torch.linspace(-_HALF_WIDTH_M, _HALF_WIDTH_M, _CUT_POINTS, dtype=torch.float64)
    zero = steps.new_zeros(1)
    surface = _SampledCosts(ue + torch.cartesian_prod(steps, steps, zero), {})
    cut = _SampledCosts(ue + torch.cartesian_prod(cut_steps, zero, zero), {})
    losses = _losses(run.seed)
    with progress_bar("Cost surfaces", len(losses)) as advance:
        for name, loss in losses.items():
            for sampled in (surface, cut):
                sampled.costs[name] = torch.cat([loss(chunk) for chunk in sampled.position.split(_CHUNK)])
            advance(1)
    _draw(path, surface, side, cut)
    rows = surface.rows("surface") + cut.rows("cut")
    return Section("Cost surfaces", rows, f"{_table(cut, cut_steps)}\n\n{_REMARKS}")


def _losses(seed: int) -> dict[str, Callable[[Tensor], Tensor]]:
    """The paper's three costs of one snapshot as functions of positions [P, 3] m, with all else at its true value."""
    scene = Scene.load("paper")
    clock = EXPERIMENT["clock_offset"]
    phase = EXPERIMENT["phase_offset"]
    scatterers = EXPERIMENT["scatterers"]
    y = simulate(scene, count=1, sdnr_db=_SDNR_DB, seed=seed, dtype=torch.complex128, **EXPERIMENT).y
    covariance = disturbance_covariance(scene, EXPERIMENT["position"], clock)
    return {
        "noncoherent": lambda position: ncp_loss(scene, y, position, clock, covariance),
        "coherent": lambda position: rml_loss(scene, y, position, clock, covariance),
        "coherent_with_scatterer": lambda position: jml_loss(scene, y, position, clock, phase, scatterers, covariance),
    }


def _draw(path: Path, surface: _SampledCosts, side: int, cut: _SampledCosts) -> None:
    """Save two of the surfaces, of `side` × `side` points, and beside them all three costs on the cut."""
    ue = EXPERIMENT["position"]
    unit = "Cost (noise units)"
    with picture(path, size=(14, 4.6), columns=3, legend=5, width_ratios=[1, 1, 1.25]) as (*surface_panels, cut_panel):
        for panel, name in zip(surface_panels, ("noncoherent", "coherent"), strict=True):
            cost_surface(panel, surface.costs[name].view(side, side), ue, _HALF_WIDTH_M, name.capitalize(), unit)
            panel.axhline(ue[1], color="white", linestyle="--", linewidth=0.8)
            panel.plot(*ue[:2], "+", color=RED, markersize=10, markeredgewidth=2, label="True position")
        x = cut.position[:, 0]
        for name, style in _STYLES.items():
            cut_panel.plot(x, cut.costs[name], style.dashes, color=style.colour, linewidth=1.2, label=style.label)
        cut_panel.axvline(ue[0], color=GREY, linestyle=":", label="True x")
        cut_panel.set(xlabel="x (m)", ylabel=unit, title="Along the dashed line")


def _table(cut: _SampledCosts, offsets: Tensor) -> str:
    """Each cost's minima on the cut, whose points lie at `offsets` in metres from the truth."""
    rows = []
    for name, style in _STYLES.items():
        cost = cut.costs[name]
        is_local_minimum = (cost[1:-1] < cost[:-2]) & (cost[1:-1] < cost[2:])
        error_mm = round(1e3 * abs(float(offsets[cost.argmin()])))
        rows.append([style.label, style.claim, int(is_local_minimum.sum()), float(cost.min()), error_mm])
    header = ["Cost", "paper", "our local minima on the cut", "our least value", "its distance from the truth (mm)"]
    return markdown(header, rows)
