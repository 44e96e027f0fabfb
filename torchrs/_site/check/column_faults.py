"""Faults of a wide band's own columns. They are looked for first, since the tones would blur them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._frontends.channel_estimation.tones import wavenumbers_of
from torchrs._pipeline.snapshots import SnapshotPipeline
from torchrs._scene import Scene
from torchrs._scene.sections import Subcarriers
from torchrs._site.calibration.band_response import band_response
from torchrs._site.check import layout_faults, phase_findings, scene_faults, signal_faults
from torchrs._site.check.findings import Finding, finding

BAND_LOSS = 0.02  # of a path's energy: a band response that costs less moves no estimate


@dataclass(frozen=True)
class ColumnFaults:
    findings: list[Finding]
    mend: Tensor | None  # [K]: a factor that takes them out, with 0 for a bad column. None if no factor does.


def column_faults(pipeline: SnapshotPipeline, y: Tensor, is_shared: bool) -> ColumnFaults:
    """In channels [B, N, M, K] on the scene's columns. Where those are shared, each holds the comb's other UEs too."""
    scene = pipeline.scene
    if not is_shared and (found := scene_faults.time_domain(pipeline, y)):
        return ColumnFaults(found, None)
    found = _bad_columns(pipeline, y, is_shared)
    rearranged = layout_faults.best_mend(pipeline, y)
    if rearranged is not None and _is_of_all_columns(rearranged.finding):
        return ColumnFaults([*found, rearranged.finding], None)

    mend = torch.ones(scene.shape[2], dtype=torch.complex128)
    if not is_shared:
        found += signal_faults.turned_column(scene, y)
        response, loss = band_response(scene, pipeline.calibrated(y), BAND_LOSS)
        if response is not None:
            found.append(band_finding(response, loss))
            mend = 1 / response
    mend[[entry["column"] for entry in found if "column" in entry]] = 0
    return ColumnFaults(found, mend)


def _bad_columns(pipeline: SnapshotPipeline, y: Tensor, is_shared: bool) -> list[Finding]:
    """Each comb is judged by itself, since its UEs may be louder than the next comb's. They are zeroed in `y`."""
    found: dict[int, Finding] = {}
    comb = (y != 0).flatten(1, 2).any(1).unique(dim=0, return_inverse=True)[1] if is_shared else torch.zeros(len(y))
    for number in comb.unique():
        for entry in signal_faults.bad_columns(pipeline.scene, y[comb == number], by_level_alone=is_shared):
            found.setdefault(entry["column"], entry)
    y[..., list(found)] = 0
    return list(found.values())


def _is_of_all_columns(found: Finding) -> bool:
    return found["kind"] in ("subcarrier_order", "conjugated") and "stripe" not in found


def in_own_columns(found: Finding, tones: Subcarriers, scene: Scene) -> Finding:
    """A finding that was made on the `tones`, in terms of the scene's own columns."""
    if found["kind"] == "carrier" and "offset_hz" in found:
        return phase_findings.carrier(scene, found["offset_hz"])
    if "column" not in found:
        return found
    column = int(abs(wavenumbers_of(scene.subcarriers) - wavenumbers_of(tones)[found["column"]]).argmin())
    message = f"The columns around {column} do not continue their neighbours. Check their pilots, or set them to zero."
    return finding("bad_subcarrier", message, column=column)


def band_finding(response: Tensor, loss: float) -> Finding:
    gain = 20 * response.abs().log10()
    phase = response.angle()
    message = (
        f"All antennas share a response over the band, which spans {gain.max() - gain.min():.1f} dB and "
        f"{phase.max() - phase.min():.1f} rad and costs {min(loss, 1):.0%} of each path. Give the pilots as "
        "they were sent. A receiver's filter is learned by `torchrs calibrate` and `torchrs survey`."
    )
    return finding("band_response", message)
