"""The cost surfaces: smooth without the carrier's phase, and spiky with it."""

from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

from torchrs._base.progress import progress_bar
from torchrs._model.losses import jml_loss, ncp_loss, rml_loss
from torchrs._model.simulation import disturbance_covariance, simulate
from torchrs._plots.results import cost_surface
from torchrs._plots.style import BLUE, GREEN, GREY, ORANGE, RED, picture
from torchrs._scene import Scene
from torchrs._studies.reproduce.common import EXPERIMENT, Run, Section
from torchrs._studies.tables import markdown

_REACH = 0.4  # m on each side of the UE


def costs(run: Run, path: Path) -> Section:
    scene = Scene.load("paper")
    ue = EXPERIMENT["position"]
    clock = EXPERIMENT["clock_offset"]
    y = simulate(scene, 1, 20, run.seed, dtype=torch.complex128, **EXPERIMENT).y
    known = disturbance_covariance(scene, ue, clock)
    losses: dict[str, Callable[[Tensor], Tensor]] = {
        "noncoherent": lambda p: ncp_loss(scene, y, p, clock, known),
        "coherent": lambda p: rml_loss(scene, y, p, clock, known),
        "coherent_with_scatterer": lambda p: jml_loss(
            scene, y, p, clock, EXPERIMENT["phase_offset"], EXPERIMENT["scatterers"], known
        ),
    }
    side = run.effort.map_side + 1
    centre = torch.tensor(ue, dtype=torch.float64)
    steps, fine = (torch.linspace(-_REACH, _REACH, count, dtype=torch.float64) for count in (side, 801))
    zero = steps.new_zeros(1)
    places = {
        "surface": centre + torch.cartesian_prod(steps, steps, zero),
        "cut": centre + torch.cartesian_prod(fine, zero, zero),
    }
    values: dict[str, dict[str, Tensor]] = {"surface": {}, "cut": {}}
    with progress_bar("Cost surfaces", len(losses)) as advance:
        for name, loss in losses.items():
            for kind, points in places.items():
                values[kind][name] = torch.cat([loss(part) for part in points.split(512)])
            advance(1)

    with picture(path, (14, 4.6), 1, 3, legend=5, width_ratios=[1, 1, 1.25]) as (left, middle, cut):
        for panel, name in ((left, "noncoherent"), (middle, "coherent")):
            cost_surface(
                panel, values["surface"][name].view(side, side), ue, _REACH, name.capitalize(), "Cost (noise units)"
            )
            panel.axhline(ue[1], color="white", linestyle="--", linewidth=0.8)
            panel.plot(*ue[:2], "+", color=RED, markersize=10, markeredgewidth=2, label="True position")
        labels = ("Noncoherent (NCP)", "Coherent (RML)", "Coherent with the scatterer (JML)")
        for name, label, colour, dashes in zip(losses, labels, (BLUE, ORANGE, GREEN), ("-.", "--", "-"), strict=True):
            cut.plot(
                places["cut"][:, 0],
                values["cut"][name],
                color=colour,
                linestyle=dashes,
                linewidth=1.2,
                label=label,
            )
        cut.axvline(ue[0], color=GREY, linestyle=":", label="True x")
        cut.set(xlabel="x (m)", ylabel="Cost (noise units)", title="Along the dashed line")

    rows = [
        {"kind": kind} | dict(zip(["x_m", "y_m", *losses], row, strict=True))
        for kind, points in places.items()
        for row in torch.stack([points[:, 0], points[:, 1], *values[kind].values()], 1).tolist()
    ]
    claims = ("smooth", "spiky on the wavelength's scale", "spiky, and lowest at the truth")
    table = markdown(
        [
            "Cost",
            "paper",
            "our local minima on the cut",
            "our least value",
            "its distance from the truth (mm)",
        ],
        [
            [
                label,
                claim,
                int(((v[1:-1] < v[:-2]) & (v[1:-1] < v[2:])).sum()),
                float(v.min()),
                round(1e3 * abs(float(fine[v.argmin()]))),
            ]
            for label, claim, v in zip(labels, claims, values["cut"].values(), strict=True)
        ],
    )
    text = (
        "One snapshot at 20 dB, with the true clock offset and the known covariance; JML also has the true phase "
        "offset "
        "and scatterer. The ripples' directions follow the inferred stripe positions, and the values follow the "
        "noise drawn."
    )
    return Section("Cost surfaces", rows, f"{table}\n\n{text}")
