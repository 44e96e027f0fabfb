"""The position's Cramér-Rao bound against the bandwidth, for each set of paths and each size of array.

The set-up is that of the paper's Table I. The coherent bound uses the carrier's phase across the stripes, and the
noncoherent one does not. Below the bandwidth B_low the walls' echoes overlap the line of sight in delay. Above B_high
delays say more about the position than angles do.
"""

from pathlib import Path
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from torchrs._base.progress import progress_bar
from torchrs._model.bounds import bandwidth_regimes, bounds
from torchrs._plots.style import BLUE, GREEN, GREY, ORANGE, PURPLE, picture
from torchrs._studies.reproduce import published
from torchrs._studies.reproduce.common import TABLE_SCATTERERS, TABLE_UE, Reproduction, Section, table_scene
from torchrs._studies.tables import markdown

_ANTENNAS = (8, 12, 16)  # counts, as in the paper's figure
_TABLE_ANTENNAS = 12  # the count that the paper's B_high is for
_NARROW_HZ = 3e6  # well below B_low, where the paper's statements on overlap apply
# The arguments of `bounds` for each set of paths.
CASES: dict[str, dict[str, Any]] = {
    "LoS only": {"walls": False},
    "LoS + walls": {},
    "LoS + walls + scatterers": TABLE_SCATTERERS,
    "All paths, wall phases known": TABLE_SCATTERERS | {"known_wall_phases": True},
}
_LINES = [(BLUE, "-"), (ORANGE, "--"), (GREEN, "-."), (PURPLE, (0, (1, 1)))]  # a colour and dashes for each case
_REMARKS = (
    "The paper gives these curves as pictures, so only its thresholds and its statements can be compared. It does "
    "not say whether the height is known here; we take it as known, which gives its units of cm and mm. The "
    "transmit power is set for 0 dB at every point, so M changes the resolution and not the array gain. "
    "With few antennas and a narrow band, known wall phases help the coherent case more than marginally: in the "
    "inferred room, one scatterer lies almost on the first stripe's line of sight and spoils its phase."
)


def figure(run: Reproduction, path: Path) -> Section:
    """The bound at Table I's UE and 0 dB, from 1 MHz to 1 GHz: noncoherent above, and coherent below."""
    bandwidths = torch.logspace(6, 9, run.effort.bandwidths, dtype=torch.float64).tolist()
    setups = [(coherent, antennas) for coherent in (False, True) for antennas in _ANTENNAS]
    rows = []
    with (
        progress_bar("Bounds against bandwidth", len(setups)) as advance,
        picture(path, size=(11, 7), rows=2, columns=3, sharex=True, sharey="row") as panels,
    ):
        for panel, (coherent, antennas) in zip(panels, setups, strict=True):
            rows += _draw_setup(panel, coherent, antennas, bandwidths)
            advance(1)
    return Section("Position bound against bandwidth", rows, f"{_table()}\n\n{_REMARKS}")


def regimes(antennas: int) -> tuple[float, float]:
    """B_low and B_high in Hz at Table I's UE."""
    low, high = bandwidth_regimes(table_scene(antennas=antennas), TABLE_UE)
    return float(low), float(high)


def mark_regime(panel: Axes, name: str, hertz: float) -> None:
    """Draw B_low or B_high on an axis in MHz."""
    panel.axvline(hertz / 1e6, color=GREY, linewidth=0.8)
    panel.text(hertz / 1e6, 0.97, f" $B_\\mathrm{{{name}}}$", transform=panel.get_xaxis_transform(), va="top")


def _bound(case: str, coherent: bool, bandwidth: float, antennas: int = _TABLE_ANTENNAS) -> float:
    """The position bound in metres at 0 dB."""
    scene = table_scene(bandwidth, antennas)
    return float(bounds(scene, TABLE_UE, sdnr_db=0, coherent=coherent, **CASES[case]).position)


def _draw_setup(panel: Axes, coherent: bool, antennas: int, bandwidths: list[float]) -> list[dict[str, Any]]:
    """Draw a curve for each case, and return their points as rows of the CSV file."""
    low, high = regimes(antennas)
    megahertz = [bandwidth / 1e6 for bandwidth in bandwidths]
    rows = []
    for case, (colour, dashes) in zip(CASES, _LINES, strict=True):
        metres = [_bound(case, coherent, bandwidth, antennas) for bandwidth in bandwidths]
        panel.loglog(megahertz, [bound * 1e3 for bound in metres], color=colour, linestyle=dashes, label=case)
        labels = {"coherent": int(coherent), "antennas": antennas, "case": case, "b_low_hz": low, "b_high_hz": high}
        for bandwidth, bound in zip(bandwidths, metres, strict=True):
            rows.append(labels | {"bandwidth_hz": bandwidth, "position_bound_m": bound})
    mark_regime(panel, "low", low)
    mark_regime(panel, "high", high)
    panel.set(xlabel="Bandwidth (MHz)", ylabel="Position bound (mm)")
    panel.yaxis.set_major_formatter("{x:g}")
    panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    panel.yaxis.set_minor_formatter("")
    panel.set_title(f"{'Coherent' if coherent else 'Noncoherent'}, M = {antennas}")
    panel.label_outer()
    return rows


def _table() -> str:
    """The paper's thresholds and statements, each beside what is computed here."""
    direct_only, _, all_paths, known_phases = CASES
    low, high = regimes(_TABLE_ANTENNAS)
    noncoherent = {case: _bound(case, coherent=False, bandwidth=_NARROW_HZ) for case in CASES}
    coherent = {case: _bound(case, coherent=True, bandwidth=_NARROW_HZ) for case in CASES}
    scales = f"{noncoherent[all_paths] * 100:.1f} cm against {coherent[all_paths] * 1e3:.1f} mm"
    at_one_megahertz = _bound(direct_only, coherent=False, bandwidth=1e6)
    flatness = at_one_megahertz / _bound(direct_only, coherent=False, bandwidth=high / 4)
    noncoherent_loss = noncoherent[all_paths] / noncoherent[direct_only]
    coherent_loss = coherent[all_paths] / coherent[direct_only]
    noncoherent_gain = noncoherent[all_paths] / noncoherent[known_phases]
    coherent_gain = coherent[all_paths] / coherent[known_phases]
    rows = [
        ["B_low", f"{published.B_LOW_HZ / 1e6:g} MHz", f"{low / 1e6:.2f} MHz"],
        ["B_high", f"{published.B_HIGH_HZ / 1e6:g} MHz", f"{high / 1e6:.1f} MHz"],
        ["Noncoherent against coherent, 3 MHz", "cm against mm", scales],
        ["LoS only, noncoherent, 1 MHz against B_high / 4", "almost flat", f"× {flatness:.2f}"],
        ["Cost of overlap at 3 MHz, noncoherent", "a loss below B_low", f"× {noncoherent_loss:.2f}"],
        ["Cost of overlap at 3 MHz, coherent", "a loss, mostly from scatterers", f"× {coherent_loss:.2f}"],
        ["Gain from known wall phases, noncoherent", "substantial", f"× {noncoherent_gain:.1f}"],
        ["Gain from known wall phases, coherent", "marginal", f"× {coherent_gain:.2f}"],
    ]
    return markdown(["M = 12, 0 dB", "paper", "ours"], rows)
