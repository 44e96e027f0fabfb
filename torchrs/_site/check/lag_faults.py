"""A stripe whose rows are shifted against the others'. The line of sight that they expect is then in a nearby row."""

import torch
from torch import Tensor

from torchrs._model.responses import delay_response, energy, phasor
from torchrs._pipeline.snapshots import SnapshotPipeline
from torchrs._positioning.estimate import Estimate
from torchrs._scene import SPEED_OF_LIGHT
from torchrs._site.check.findings import Finding, finding
from torchrs._site.check.sample import Sample

_LAGS = (-3, -2, -1, 1, 2, 3)
_MARGIN = 0.25  # of a whole match: what a wrong row must gain before it counts
_SURE = 3.0  # whole matches, summed over a run of rows. Clean walks in traced rooms stay under 1.


def lagging_stripes(pipeline: SnapshotPipeline, sample: Sample, y: Tensor, estimate: Estimate) -> list[Finding]:
    """`y` and `estimate` have the sample's rows."""
    if pipeline.scene.sync == "none" or y.shape[1] < 3:
        return []
    expected = _lines_of_sight(pipeline, estimate)
    shifted = (sample.channels(pipeline.model, lag)[0] for lag in _LAGS)
    own, *rest = (_match(pipeline.calibrated(rows), expected) for rows in (y, *shifted))
    usual = own.abs().quantile(0.75)  # noise and echoes keep it under 1
    own = own / usual
    others = torch.stack(rest) / usual
    found = []  # score, stripe, lag, row
    for turn in [None, (own.sum(-1, keepdim=True) - own).sgn().conj()][: 1 + pipeline.coherent]:
        here, there = ((v.abs() if turn is None else (v * turn).real) for v in (own, others))
        # A stripe that is merely wrong matches every other row alike.
        score, first = _best_run((there - torch.maximum(here, there.median(0).values) - _MARGIN).movedim(1, -1))
        for n in (score.amax(0) > _SURE).nonzero()[:, 0].tolist():
            best = int(score[:, n].argmax())
            found.append((float(score[best, n]), n, _LAGS[best], int(sample.rows[first[best, n]]) // sample.ues))
    # A stripe that lags drags the estimates along, and so makes others seem to lag the other way.
    ranked = sorted(found, reverse=True)
    findings = dict[int, Finding]()
    for _, n, lag, row in ranked:
        if lag * ranked[0][2] > 0:
            findings.setdefault(n, _described(n, lag, row))
    return list(findings.values())


def _lines_of_sight(pipeline: SnapshotPipeline, estimate: Estimate) -> Tensor:
    """[B, N, M, K] at unit energy, but for the snapshot's phase offset."""
    model = pipeline.model
    rays = model.geometry.rays(estimate.position.to(model.device))
    clock = estimate.clock_offset.to(model.device)
    ranges = rays.length[..., 0]
    steering = model.steering(rays, torch.complex64)[:, :, 0]
    spectra = delay_response(ranges + SPEED_OF_LIGHT * clock[:, None], model.responses.wavenumbers, steering.dtype)
    path = (steering * phasor(-model.responses.carrier * ranges, steering.dtype)[..., None])[..., None] * spectra[
        :, :, None
    ]
    return (path / energy(path, 2).sqrt()[..., None, None]).cpu()


def _match(y: Tensor, expected: Tensor) -> Tensor:
    """The correlation coefficient [B, N]."""
    return ((y * expected.conj()).sum((2, 3)) / energy(y, 2).sqrt()).nan_to_num(0)


def _best_run(values: Tensor) -> tuple[Tensor, Tensor]:
    """The largest sum over consecutive entries of the last axis, and where it starts."""
    total = torch.nn.functional.pad(values.cumsum(-1), (1, 0))
    lowest, first = total.cummin(-1)
    score, last = (total - lowest).max(-1)
    return score, first.gather(-1, last[..., None])[..., 0]


def _described(stripe: int, lag: int, row: int) -> Finding:
    way, cause = ("early", "dropped") if lag < 0 else ("late", "repeated")
    message = (
        f"From about row {row}, stripe {stripe}'s snapshots come {abs(lag)} row{'s' * (abs(lag) > 1)} {way}, as after "
        f"a {cause} packet. Align the stripes by packet number or time stamp, with zeros for what one of them missed."
    )
    return finding("stripe_lag", message, stripe=stripe)
