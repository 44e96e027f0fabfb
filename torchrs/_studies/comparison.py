"""Initializers side by side: the same snapshots, and the same refinement after each."""

import math
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor

from torchrs._base import limits
from torchrs._base.batch import join
from torchrs._base.errors import InputError, check_choice
from torchrs._base.paths import PathLike, make_folder
from torchrs._estimator import Estimator
from torchrs._frontends.channel_estimation.recording import Recording, estimator_for
from torchrs._frontends.channel_estimation.slots import Slots, received
from torchrs._frontends.initializers.rml import RMLInitializer
from torchrs._frontends.initializers.start import Initializer
from torchrs._frontends.receiver.observation import screen
from torchrs._model import arguments
from torchrs._model.bounds import Bounds, bounds
from torchrs._model.responses import Responses
from torchrs._model.simulation import simulate
from torchrs._model.snapshots import Snapshots, as_batch
from torchrs._model.tables import check_device, on_cpu
from torchrs._scene import Scene, SceneLike
from torchrs._scene.differences import differences
from torchrs._site.calibration.calibrate import check_units
from torchrs._studies import metrics
from torchrs._studies.tables import append_csv, markdown, write_csv

_DRAWS = 64  # errors for each UE, from which a bound's median is taken
FIX_RATE = "{fix_rate:.3f} ({fix_rate_low:.3f}-{fix_rate_high:.3f})"  # of a row, with its 95% interval
GROSS = 0.3  # m: an error beyond this is a wrong place, not a wrong carrier cycle


@dataclass
class Outcome:
    """One initializer on one set of snapshots. Errors and bounds are in metres."""

    scene: Scene
    init: str
    sdnr_db: float | None
    initial_errors: Tensor
    errors: Tensor
    confidence: Tensor
    fallback: Tensor
    initializer_seconds: float
    total_seconds: float
    bounds: dict[str, float]  # the columns that `_bounds` gives

    @property
    def bound_median(self) -> float:
        return self.bounds["bound_median_m"]

    def trials(self) -> list[dict[str, Any]]:
        columns = zip(self.errors.tolist(), self.initial_errors.tolist(), self.confidence.tolist(), strict=True)
        return [
            {"init": self.init, "sdnr_db": self.sdnr_db, "error_m": error, "start_error_m": start, "confidence": sure}
            for error, start, sure in columns
        ]

    def row(self) -> dict[str, Any]:
        count = len(self.errors)
        rate, low, high = metrics.fix_rate(self.scene, self.errors)
        return {
            "sdnr_db": self.sdnr_db,
            "init": self.init,
            "snapshots": count,
            "initial_median_m": metrics.median(self.initial_errors),
            "initial_rmse_m": metrics.rmse(self.initial_errors),
            "median_m": metrics.median(self.errors),
            "rmse_m": metrics.rmse(self.errors),
            "fix_rate": rate,
            "fix_rate_low": low,
            "fix_rate_high": high,
            "gross_share": float((self.errors > GROSS).double().mean()),
            "fallback_share": float(self.fallback.double().mean()),
            "initializer_s_per_ue": self.initializer_seconds / count,
            "total_s_per_ue": self.total_seconds / count,
        } | self.bounds


class Comparison:
    """What `compare` found.

    Attributes:
        rows: A dict for each initializer and SDNR, as in compare.csv. `init` holds the name that was given. Errors are
            in metres. `bound_m` is the median of the UEs' hybrid bounds, and `bound_median_m` and `bound_rmse_m`
            are the median error and the RMSE of an estimator that attains them.
    """

    def __init__(self, scene: Scene, outcomes: list[Outcome]) -> None:
        self._scene = scene
        self._outcomes = outcomes
        self.rows = [outcome.row() for outcome in outcomes]

    def save(self, folder: PathLike, format: str = "png") -> list[Path]:
        """Write compare.csv, trials.csv and the plots as "png", "pdf" or "svg". Returns the plots' paths."""
        from torchrs._plots.comparison import draw_comparison

        check_choice("format", format, ["png", "pdf", "svg"])
        _write_rows(make_folder(folder), self._outcomes)
        return draw_comparison(Path(folder), self._scene, self._outcomes, format)

    def __repr__(self) -> str:
        names, levels = (list(dict.fromkeys(row[key] for row in self.rows)) for key in ("init", "sdnr_db"))
        return f"Comparison(init={names}, sdnr_db={levels})"

    def _repr_markdown_(self) -> str:
        header = ["SDNR (dB)", "init", "median before (mm)", "median (mm)", "at the hybrid bound", "fix rate (95%)"]
        rows = [
            [
                row["sdnr_db"],
                row["init"],
                *(1e3 * row[name] for name in ("initial_median_m", "median_m", "bound_median_m")),
                FIX_RATE.format(**row),
                row["fallback_share"],
                1e3 * row["total_s_per_ue"],
            ]
            for row in self.rows
        ]
        return markdown([*header, "fallback", "ms a UE"], rows)


def compare(
    scene: SceneLike,
    inits: Mapping[str, str | Initializer | Estimator],
    sdnr_db: float | Sequence[float] = (-10, -5, 0, 5, 10, 15, 20, 25, 30),
    count: int = 512,
    seed: int = 0,
    *,
    data: Snapshots | None = None,
    blocked: float = 0.0,
    folder: PathLike | None = None,
    progress: Callable[[int], None] | None = None,
    device: str | torch.device | None = None,
) -> Comparison:
    """Run several initializers on the same snapshots, with the same refinement after each.

    Args:
        scene: A Scene, a preset's name or a path.
        inits: By name: an `init` such as "rml" or an Initializer, or a whole Estimator, which is run as it is.
        sdnr_db: The levels to simulate.
        count: Snapshots at each.
        seed: Of the simulation.
        data: Snapshots with true positions [B, 3] m, in place of simulated ones. Invalid ones are left out.
        blocked: As for `simulate`.
        folder: Where compare.csv and trials.csv get each row as it finishes, so that a run which is stopped keeps them.
        progress: Called with 1 after each initializer at each level.
        device: Where all of them run. Modules then go back to their own devices. By default each runs where it is.
            The snapshots are simulated on the CPU, so a seed gives the same ones on any device.
    """
    scene = Scene.load(scene)
    target = None if device is None else check_device(device)
    if not isinstance(inits, Mapping) or not inits:
        raise InputError('inits must map names to initializers, such as {"own": own, "rml": "rml"}.')
    estimators = {
        name: init if isinstance(init, Estimator) else _estimator(scene, init) for name, init in inits.items()
    }
    for name, estimator in estimators.items():
        if changed := differences(scene, estimator.scene):
            raise InputError(f"'{name}' was made for another scene. It differs in {', '.join(changed)}.")
        if data is None and estimator._pipeline.has_radio_map:
            warnings.warn(
                f"'{name}' is a radio map of the site's own multipath, which simulated snapshots lack. "
                "Compare on snapshots from the site.",
                stacklevel=2,
            )
    if data is not None and blocked:
        raise InputError("blocked applies to simulated snapshots. Leave it out with data.")
    sets: Iterable[tuple[float | None, Snapshots]] = [] if data is None else [(None, _usable(scene, data))]
    if data is None:
        limits.check_count("count", count, 1, 10**6)
        limits.check_count("seed", seed, 0, limits.SEED)
        levels = sorted(set(arguments.decibels(sdnr_db, torch.device("cpu")).tolist()))
        sets = ((level, simulate(scene, count, level, seed, blocked=blocked)) for level in levels)
    outcomes = list[Outcome]()
    with _moved(estimators.values(), target):
        for outcome in (outcome for level, part in sets for outcome in _outcomes(estimators, part, level)):
            outcomes.append(outcome)
            if folder is not None:
                _write_rows(make_folder(folder), outcomes, len(outcomes) - 1)
            if progress:
                progress(1)
    return Comparison(scene, outcomes)


@contextmanager
def _moved(estimators: Iterable[Estimator], device: torch.device | None) -> Iterator[None]:
    """On the device for a while, if one is given."""
    homes = [(estimator, estimator._pipeline.model.device) for estimator in estimators if device is not None]
    try:
        for estimator, _ in homes:
            estimator.to(device)
        yield
    finally:
        for estimator, home in homes:
            estimator.to(home)


def _write_rows(folder: Path, outcomes: list[Outcome], written: int = 0) -> None:
    """trials.csv already holds so many of the outcomes."""
    write_csv(folder / "compare.csv", [outcome.row() for outcome in outcomes])
    for number, outcome in enumerate(outcomes[written:], written):
        (append_csv if number else write_csv)(folder / "trials.csv", outcome.trials())


def _estimator(scene: Scene, init: str | Initializer) -> Estimator:
    if not isinstance(init, str | Initializer):
        raise InputError(f"{type(init).__name__} is no init. Wrap a network as LearnedInitializer(scene, network=...).")
    return Estimator(scene, init, refinement=None if init == "auto" else "default")


@on_cpu
def _usable(scene: Scene, data: Snapshots) -> Snapshots:
    if not isinstance(data, Snapshots) or (data := as_batch(data).to("cpu")).position is None:
        raise InputError("A comparison needs snapshots with their true 'position'.")
    check_units(scene, data.position)
    y, pilots = received(scene, data.y.detach(), data.pilots)
    if isinstance(y, Slots):
        valid = Recording.of(estimator_for(scene, y, None, finds_cables=False), y).y.flatten(1).any(1)
    else:
        y, pilots = arguments.strip_pilots(scene, y, pilots)
        y, _, _, valid = screen(y, Responses(scene).fitted, pilots[None] != 0, torch.complex64)
    if len(data.position) != len(y):
        raise InputError(f"'position' has {len(data.position)} rows, where {len(y)} are expected: one for each UE.")
    valid &= data.position.isfinite().all(-1)
    if not valid.any():
        raise InputError("There is no valid snapshot with a finite position.")
    if not valid.all():
        warnings.warn(f"{int((~valid).sum())} invalid snapshots are left out.", stacklevel=3)
    return Snapshots(y=cast(Tensor, y[valid]), pilots=pilots, position=data.position[valid])


@on_cpu
def _bounds(scene: Scene, data: Snapshots, sdnr_db: float | None) -> dict[str, float]:
    """They need a known SDNR. A bound is on the root mean square, so its median error is drawn from its Gaussian."""
    found: dict[str, float] = {}
    axes = 3 if scene.ue_height_m is None or (scene.tolerance and scene.tolerance.ue_height_m) else 2
    for name, coherent in (("bound", True), ("noncoherent_bound", False)):
        values = [math.nan] * 3
        if sdnr_db is not None:
            limit = bounds(scene, data.position, sdnr_db, scatterers=data.scatterers, coherent=coherent, hybrid=True)
            values = [
                metrics.median(limit.position),
                metrics.median(_errors_at(limit, axes)),
                metrics.rmse(limit.position),
            ]
        found |= dict(zip([f"{name}_m", f"{name}_median_m", f"{name}_rmse_m"], values, strict=True))
    return {name: found[name] for name in sorted(found, key=lambda name: not name.endswith("bound_m"))}


def _errors_at(limit: Bounds, axes: int) -> Tensor:
    """Errors [B × draws] of an estimator that attains the bounds."""
    scale = limit.fisher.diagonal(dim1=1, dim2=2).clamp_min(1e-300).rsqrt()
    inverse = torch.linalg.pinv(limit.fisher * scale[..., None] * scale[:, None], rtol=1e-14, hermitian=True)
    variances = torch.linalg.eigvalsh((inverse * scale[..., None] * scale[:, None])[:, :axes, :axes]).abs()
    draws = torch.randn(len(variances), _DRAWS, axes, dtype=scale.dtype, generator=torch.Generator().manual_seed(0))
    shares = variances / variances.sum(-1, keepdim=True)
    return (limit.position[:, None] * (draws.square() * shares[:, None]).sum(-1).sqrt()).flatten()


def _outcomes(estimators: Mapping[str, Estimator], data: Snapshots, sdnr_db: float | None) -> Iterator[Outcome]:
    truth = data.position
    scene = next(iter(estimators.values())).scene
    assert truth is not None
    limit = _bounds(scene, data, sdnr_db)
    for name, estimator in estimators.items():
        if not isinstance(estimator.initializer, RMLInitializer):  # set-up would swamp a fast initializer's time
            estimator(data.y[:64], pilots=data.pilots)
        started = time.perf_counter()
        # Moving a result to the CPU waits for the device.
        parts = (data.y[first : first + 2048] for first in range(0, len(truth), 2048))
        start = join([estimator._pipeline.guess(y, data.pilots).to("cpu") for y in parts])
        initialised = time.perf_counter()
        # The general network and a radio map guess and read in one pass, so their whole time is taken by itself.
        whole = estimator._pipeline.network is not None or estimator._pipeline.has_radio_map
        estimate = estimator(data.y, pilots=data.pilots, start=None if whole else start).to("cpu")
        seconds = initialised - started, time.perf_counter() - (initialised if whole else started)
        errors = [(position - truth).norm(dim=-1) for position in (start.position[:, 0], estimate.position)]
        yield Outcome(
            scene, name, sdnr_db, errors[0], errors[1], estimate.confidence, estimate.fallback, *seconds, limit
        )
