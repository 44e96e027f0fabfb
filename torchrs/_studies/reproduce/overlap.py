"""How much the line of sight overlaps another path, in delay and in angle, in the set-up of the paper's Table I.

B_low is the bandwidth at which the approximate overlap with the walls' echoes falls to −3 dB.
"""

import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchrs._model.responses import delay_response
from torchrs._model.signal import SignalModel
from torchrs._plots.style import BLUE, GREY, ORANGE, picture
from torchrs._scene import SPEED_OF_LIGHT
from torchrs._studies.reproduce import published
from torchrs._studies.reproduce.bandwidth import mark_regime, regimes
from torchrs._studies.reproduce.common import TABLE_UE, Reproduction, Section, table_scene
from torchrs._studies.tables import markdown

_REMARKS = (
    "The angular curve is the coupling of the LoS angle with another path's phase, at the relative phase where it is "
    "largest. It has the paper's null only with the phase reference at the array's centre, as the paper's text says; "
    "its steering formula refers to the first antenna."
)


def figure(run: Reproduction, path: Path) -> Section:
    """The overlap against the bandwidth up to 80 MHz, and against the angle up to ±60°."""
    model = SignalModel(table_scene())
    b_low, _ = regimes(model.shape[1])
    hertz = torch.linspace(0, 80e6, 321, dtype=torch.float64)
    degrees = torch.linspace(-60, 60, 481, dtype=torch.float64)
    exact, approximate = _delay_overlap(model, hertz)
    coupling = _angle_coupling(model, degrees.deg2rad())
    with picture(path, (10, 4.2), 1, 2) as (delay_panel, angle_panel):
        delay_panel.plot(hertz / 1e6, exact, color=BLUE, label="Exact")
        delay_panel.plot(hertz / 1e6, approximate, "--", color=ORANGE, label="Raised-cosine approximation")
        delay_panel.axhline(math.sqrt(0.5), color=GREY, linestyle=":", label="−3 dB")
        mark_regime(delay_panel, "low", b_low)
        delay_panel.set(xlabel="Bandwidth (MHz)", ylabel="Overlap of LoS and mean wall path", title="In delay")
        angle_panel.plot(degrees, coupling, color=BLUE)
        angle_panel.set(xlabel="LoS angle from the other path's (degrees)", ylabel="Coupling (normalised)")
        angle_panel.set(title="In angle, M = 16")

    rows: list[dict[str, Any]] = []
    for bandwidth, overlap, approximation in zip(hertz.tolist(), exact.tolist(), approximate.tolist(), strict=True):
        rows.append({"domain": "delay", "bandwidth_hz": bandwidth, "overlap": overlap, "approximation": approximation})
    for angle, overlap in zip(degrees.tolist(), coupling.tolist(), strict=True):
        rows.append({"domain": "angle", "angle_deg": angle, "overlap": overlap})
    lobe = abs(degrees[coupling.argmax()])
    comparisons = [
        ["The approximation falls to −3 dB at", f"{published.B_LOW_HZ / 1e6:g} MHz", f"{b_low / 1e6:.2f} MHz"],
        ["Angular coupling", "a null between two large lobes", f"a null, with lobes at ±{lobe:.1f}°"],
    ]
    table = markdown(["", "paper", "ours"], comparisons)
    return Section("Delay and angular overlap", rows, f"{table}\n\n{_REMARKS}")


def _delay_overlap(model: SignalModel, bandwidth: Tensor) -> tuple[Tensor, Tensor]:
    """The overlap of the line of sight with a path of the walls' mean excess delay τ, at each `bandwidth` B in Hz.

    The first result is exact: the mean of cos(2π f τ) over the K subcarriers' offsets f from the carrier. The second is
    the paper's approximation, (1 + cos(2π B τ (K − 1) / K)) / 2.
    """
    length = model.geometry.rays(torch.tensor([TABLE_UE], dtype=torch.float64)).length
    excess = length[..., 1:].mean() - length[..., 0].mean()  # m: c τ. Each stripe's path 0 is its line of sight.
    subcarriers = model.scene.shape[2]
    # The response depends on the product of bandwidth and delay alone, so the delay is scaled in place of the band.
    scaled_excess = excess * bandwidth / model.scene.bandwidth
    exact = delay_response(scaled_excess, model.responses.wavenumbers, torch.complex128).real.mean(-1)
    edge_phase = 2 * math.pi * bandwidth * (subcarriers - 1) / subcarriers * excess / SPEED_OF_LIGHT
    return exact, (1 + torch.cos(edge_phase)) / 2


def _angle_coupling(model: SignalModel, angle: Tensor) -> Tensor:
    """Re (∂a(θ)/∂θ)ᴴ a(0) at each `angle` θ in rad, for a plane wave's steering vector a, scaled to a peak of 1."""
    cosines = angle.sin().view(1, -1, 1)
    _, derivatives = model.responses.steering_and_derivatives(cosines, curvature=None, dtype=torch.complex128)
    of_first_stripe = derivatives[0]  # [angles, M]
    # a(0) is all ones, so the product is a sum over the antennas. The derivative is by sin θ, hence the cosine.
    coupling = of_first_stripe.conj().sum(-1).real * angle.cos()
    return coupling / coupling.abs().max()
