"""The position's Cramér-Rao bound without the carrier's phase, over the floor, for the paper's Table I in 3 bands."""

from pathlib import Path

import torch

from torchrs._base.progress import progress_bar
from torchrs._plots.heat_maps import colour_bar, heat_map
from torchrs._plots.room import floor_plan, mark_scatterers
from torchrs._plots.style import picture
from torchrs._studies import metrics
from torchrs._studies.maps import bound_map, floor_points
from torchrs._studies.reproduce.common import TABLE_SCATTERERS, TABLE_UE, Reproduction, Section, table_scene
from torchrs._studies.tables import markdown

# The paper's bandwidths in Hz, and what it says of each map.
_CLAIMS = {
    3e6: "overlap with walls and scatterers, worst in the corners",
    30e6: "walls resolved, scatterers still overlap",
    300e6: "all resolved; smooth, and set by delay",
}
_REMARKS = (
    "M = 16 and 0 dB at every point, with Table I's scatterers and one colour scale. The lines of overlap start at "
    "the stripes, whose positions are inferred, so they lie elsewhere than in the paper. The fine pattern comes from "
    "the paths' relative carrier phases, and aliases on a coarse map."
)


def figure(run: Reproduction, path: Path) -> Section:
    """The maps at 0 dB and at the height of Table I's UE."""
    side = run.effort.map_side  # points along each side of a map
    scene = table_scene()
    options = {"sdnr_db": 0, "coherent": False, **TABLE_SCATTERERS}
    with progress_bar("Heat maps", len(_CLAIMS) * side**2) as advance:
        maps = [bound_map(table_scene(hertz), side, TABLE_UE[2], advance, **options) for hertz in _CLAIMS]
    with picture(path, size=(12, 4.6), rows=1, columns=3, sharey=True) as panels:
        for panel, hertz, metres in zip(panels, _CLAIMS, maps, strict=True):
            image = heat_map(panel, scene, metres * 100, scale_values=torch.stack(maps) * 100)
            floor_plan(panel, scene, numbered=False)
            mark_scatterers(panel, torch.tensor(TABLE_SCATTERERS["scatterers"]))
            panel.set_title(f"{hertz / 1e6:g} MHz")
            panel.label_outer()
        colour_bar(image, panels, "Noncoherent position bound (cm)")

    cells = torch.cat([floor_points(scene, side, height=0)[..., :2], torch.stack(maps, -1)], -1).flatten(0, 1)
    names = ["x_m", "y_m", *(f"position_bound_{hertz / 1e6:g}mhz_m" for hertz in _CLAIMS)]
    rows = [dict(zip(names, cell, strict=True)) for cell in cells.tolist()]
    comparisons = [
        [f"{hertz / 1e6:g} MHz", claim, 100 * metrics.median(metres), 100 * float(metres.quantile(0.95))]
        for (hertz, claim), metres in zip(_CLAIMS.items(), maps, strict=True)
    ]
    table = markdown(["Bandwidth", "paper", "our median (cm)", "our 95th percentile (cm)"], comparisons)
    return Section("Heat maps of the position bound", rows, f"{table}\n\n{_REMARKS}")
