"""The figures on fundamental limits: bounds against bandwidth, path overlap, and the heat maps."""

import math
from pathlib import Path
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from torchrs._base.progress import progress_bar
from torchrs._model.bounds import bandwidth_regimes, bounds
from torchrs._model.responses import delay_response
from torchrs._model.signal import SignalModel
from torchrs._plots.room import colour_bar, floor_plan, heat_map, mark_scatterers
from torchrs._plots.style import BLUE, GREEN, GREY, ORANGE, PURPLE, picture
from torchrs._scene import SPEED_OF_LIGHT
from torchrs._studies import metrics
from torchrs._studies.maps import bound_map, floor_points
from torchrs._studies.reproduce import published
from torchrs._studies.reproduce.common import TABLE_SCATTERERS, TABLE_UE, Run, Section, table_scene
from torchrs._studies.tables import markdown

_ANTENNAS = (8, 12, 16)
CASES: dict[str, dict[str, Any]] = {
    "LoS only": {"walls": False},
    "LoS + walls": {},
    "LoS + walls + scatterers": TABLE_SCATTERERS,
    "All paths, wall phases known": TABLE_SCATTERERS | {"known_wall_phases": True},
}
_LINES = [(BLUE, "-"), (ORANGE, "--"), (GREEN, "-."), (PURPLE, (0, (1, 1)))]


def _bound(case: str, coherent: bool, bandwidth: float, antennas: int = 12) -> float:
    return float(bounds(table_scene(bandwidth, antennas), TABLE_UE, 0, coherent=coherent, **CASES[case]).position)


def _regimes(antennas: int) -> list[float]:
    return [float(value) for value in bandwidth_regimes(table_scene(antennas=antennas), TABLE_UE)]


def _mark(panel: Axes, name: str, hertz: float) -> None:
    panel.axvline(hertz / 1e6, color=GREY, linewidth=0.8)
    panel.text(hertz / 1e6, 0.97, f" $B_\\mathrm{{{name}}}$", transform=panel.get_xaxis_transform(), va="top")


def bandwidth(run: Run, path: Path) -> Section:
    sweep = torch.logspace(6, 9, run.effort.bandwidths, dtype=torch.float64).tolist()
    layout = [(coherent, antennas) for coherent in (False, True) for antennas in _ANTENNAS]
    rows = []
    with (
        progress_bar("Bounds against bandwidth", len(layout)) as advance,
        picture(path, (11, 7), 2, 3, sharex=True, sharey="row") as panels,
    ):
        for panel, (coherent, antennas) in zip(panels, layout, strict=True):
            low, high = _regimes(antennas)
            for case, (colour, dashes) in zip(CASES, _LINES, strict=True):
                values = [_bound(case, coherent, hertz, antennas) for hertz in sweep]
                panel.loglog(
                    [b / 1e6 for b in sweep],
                    [v * 1e3 for v in values],
                    color=colour,
                    linestyle=dashes,
                    label=case,
                )
                common = {
                    "coherent": int(coherent),
                    "antennas": antennas,
                    "case": case,
                    "b_low_hz": low,
                    "b_high_hz": high,
                }
                rows += [
                    common | {"bandwidth_hz": b, "position_bound_m": v} for b, v in zip(sweep, values, strict=True)
                ]
            _mark(panel, "low", low)
            _mark(panel, "high", high)
            panel.set(xlabel="Bandwidth (MHz)", ylabel="Position bound (mm)")
            panel.yaxis.set_major_formatter("{x:g}")
            panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            panel.yaxis.set_minor_formatter("")
            panel.set_title(f"{'Coherent' if coherent else 'Noncoherent'}, M = {antennas}")
            panel.label_outer()
            advance(1)
    alone, _, every, known = CASES
    low, high = _regimes(12)
    free, tied = ({case: _bound(case, coherent, 3e6) for case in CASES} for coherent in (False, True))
    table = markdown(
        ["M = 12, 0 dB", "paper", "ours"],
        [
            ["B_low", f"{published.B_LOW_HZ / 1e6:g} MHz", f"{low / 1e6:.2f} MHz"],
            ["B_high", f"{published.B_HIGH_HZ / 1e6:g} MHz", f"{high / 1e6:.1f} MHz"],
            [
                "Noncoherent against coherent, 3 MHz",
                "cm against mm",
                f"{free[every] * 100:.1f} cm against {tied[every] * 1e3:.1f} mm",
            ],
            [
                "LoS only, noncoherent, 1 MHz against B_high / 4",
                "almost flat",
                f"× {_bound(alone, False, 1e6) / _bound(alone, False, high / 4):.2f}",
            ],
            [
                "Cost of overlap at 3 MHz, noncoherent",
                "a loss below B_low",
                f"× {free[every] / free[alone]:.2f}",
            ],
            [
                "Cost of overlap at 3 MHz, coherent",
                "a loss, mostly from scatterers",
                f"× {tied[every] / tied[alone]:.2f}",
            ],
            ["Gain from known wall phases, noncoherent", "substantial", f"× {free[every] / free[known]:.1f}"],
            ["Gain from known wall phases, coherent", "marginal", f"× {tied[every] / tied[known]:.2f}"],
        ],
    )
    text = (
        "The paper gives these curves as pictures, so only its thresholds and its statements can be compared. It does "
        "not say whether the height is known here; we take it as known, which gives its units of cm and mm. The "
        "transmit power is set for 0 dB at every point, so M changes the resolution and not the array gain. "
        "With few antennas and a narrow band, known wall phases help the coherent case more than marginally: in the "
        "inferred room, one scatterer lies almost on the first stripe's line of sight and spoils its phase."
    )
    return Section("Position bound against bandwidth", rows, f"{table}\n\n{text}")


def overlap(run: Run, path: Path) -> Section:
    model = SignalModel(table_scene())
    low = _regimes(16)[0]
    length = model.geometry.rays(torch.tensor([TABLE_UE], dtype=torch.float64)).length
    excess = length[..., 1:].mean() - length[..., 0].mean()
    count = model.scene.shape[2]
    hertz = torch.linspace(0, 80e6, 321, dtype=torch.float64)
    # The response depends on the product of bandwidth and delay alone.
    exact = delay_response(
        excess * hertz / model.scene.bandwidth, model.responses.wavenumbers, torch.complex128
    ).real.mean(-1)
    approximate = (1 + torch.cos(2 * math.pi * hertz * (count - 1) / count * excess / SPEED_OF_LIGHT)) / 2
    angle = torch.linspace(-60, 60, 481, dtype=torch.float64)
    _, slope = model.responses.steering_and_derivatives(angle.deg2rad().sin().view(1, -1, 1), None, torch.complex128)
    coupling = slope[0].conj().sum(-1).real * angle.deg2rad().cos()
    coupling = coupling / coupling.abs().max()
    with picture(path, (10, 4.2), 1, 2) as (left, right):
        left.plot(hertz / 1e6, exact, color=BLUE, label="Exact")
        left.plot(hertz / 1e6, approximate, "--", color=ORANGE, label="Raised-cosine approximation")
        left.axhline(math.sqrt(0.5), color=GREY, linestyle=":", label="−3 dB")
        _mark(left, "low", low)
        left.set(xlabel="Bandwidth (MHz)", ylabel="Overlap of LoS and mean wall path", title="In delay")
        right.plot(angle, coupling, color=BLUE)
        right.set(
            xlabel="LoS angle from the other path's (degrees)",
            ylabel="Coupling (normalised)",
            title="In angle, M = 16",
        )
    rows: list[dict[str, Any]] = [
        {"domain": "delay", "bandwidth_hz": b, "overlap": e, "approximation": a}
        for b, e, a in zip(hertz.tolist(), exact.tolist(), approximate.tolist(), strict=True)
    ]
    rows += [
        {"domain": "angle", "angle_deg": a, "overlap": c}
        for a, c in zip(angle.tolist(), coupling.tolist(), strict=True)
    ]
    table = markdown(
        ["", "paper", "ours"],
        [
            [
                "The approximation falls to −3 dB at",
                f"{published.B_LOW_HZ / 1e6:g} MHz",
                f"{low / 1e6:.2f} MHz",
            ],
            [
                "Angular coupling",
                "a null between two large lobes",
                f"a null, with lobes at ±{abs(angle[coupling.argmax()]):.1f}°",
            ],
        ],
    )
    text = (
        "The angular curve is the coupling of the LoS angle with another path's phase, at the relative phase "
        "where it is "
        "largest. It has the paper's null only with the phase reference at the array's centre, as the paper's "
        "text says; "
        "its steering formula refers to the first antenna."
    )
    return Section("Delay and angular overlap", rows, f"{table}\n\n{text}")


def heatmaps(run: Run, path: Path) -> Section:
    side = run.effort.map_side
    scene = table_scene()
    claims = {
        3e6: "overlap with walls and scatterers, worst in the corners",
        30e6: "walls resolved, scatterers still overlap",
        300e6: "all resolved; smooth, and set by delay",
    }
    with progress_bar("Heat maps", len(claims) * side**2) as advance:
        maps = [
            bound_map(table_scene(hertz), side, TABLE_UE[2], advance, sdnr_db=0, coherent=False, **TABLE_SCATTERERS)
            for hertz in claims
        ]
    with picture(path, (12, 4.6), 1, 3, sharey=True) as panels:
        for panel, hertz, values in zip(panels, claims, maps, strict=True):
            image = heat_map(panel, scene, values * 100, torch.stack(maps) * 100)
            floor_plan(panel, scene, numbered=False)
            mark_scatterers(panel, torch.tensor(TABLE_SCATTERERS["scatterers"]))
            panel.set_title(f"{hertz / 1e6:g} MHz")
            panel.label_outer()
        colour_bar(image, panels, "Noncoherent position bound (cm)")
    cells = torch.cat([floor_points(scene, side, 0)[..., :2], torch.stack(maps, -1)], -1).flatten(0, 1)
    names = ["x_m", "y_m", *(f"position_bound_{hertz / 1e6:g}mhz_m" for hertz in claims)]
    table = markdown(
        ["Bandwidth", "paper", "our median (cm)", "our 95th percentile (cm)"],
        [
            [f"{hertz / 1e6:g} MHz", claim, 100 * metrics.median(values), 100 * float(values.quantile(0.95))]
            for (hertz, claim), values in zip(claims.items(), maps, strict=True)
        ],
    )
    text = (
        "M = 16 and 0 dB at every point, with Table I's scatterers and one colour scale. The lines of overlap start at "
        "the stripes, whose positions are inferred, so they lie elsewhere than in the paper. The fine pattern "
        "comes from "
        "the paths' relative carrier phases, and aliases on a coarse map."
    )
    return Section(
        "Heat maps of the position bound",
        [dict(zip(names, row, strict=True)) for row in cells.tolist()],
        f"{table}\n\n{text}",
    )
