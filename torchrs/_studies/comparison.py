"""Initializers side by side: the same snapshots, and the same refinement after each.

An initializer makes the first guess of the position, and refinement is the rest of the estimator. A level is an SDNR
in dB: the ratio of the signal to dense multipath and noise. "rml" is the paper's fine grid search.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import cast

import torch
from torch import Tensor

from torchrs._base import limits
from torchrs._base.errors import InputError, check_choice
from torchrs._base.paths import PathLike, make_folder
from torchrs._estimator import Estimator
from torchrs._frontends.channel_estimation.recording import Recording, estimator_for
from torchrs._frontends.channel_estimation.slots import Slots, received
from torchrs._frontends.initializers.rml import RMLInitializer
from torchrs._frontends.initializers.start import Initializer
from torchrs._frontends.receiver.observation import screen
from torchrs._model import arguments
from torchrs._model.responses import Responses
from torchrs._model.simulation import simulate
from torchrs._model.snapshots import Snapshots, as_batch
from torchrs._model.tables import check_device, on_cpu
from torchrs._scene import Scene, SceneLike
from torchrs._scene.differences import differences
from torchrs._site.calibration.calibrate import check_units
from torchrs._studies.outcome import Outcome, measure_outcomes
from torchrs._studies.tables import append_csv, markdown, write_csv

FIX_RATE = "{fix_rate:.3f} ({fix_rate_low:.3f}-{fix_rate_high:.3f})"  # the text for a row, with its 95% interval
MOST_SNAPSHOTS = 10**6  # a count for each SDNR that only refuses a mistake
USUAL_SNAPSHOTS = 512  # a count for each SDNR: a fix rate's 95% interval is then at most ±0.043
_FEWEST_SNAPSHOTS = 48  # a count for each SDNR, however slow the grid: that interval is then at most ±0.14
_RML_PRODUCTS = 10**11  # a count of the rml grid's multiplications for each SDNR: about ten seconds on two cores


class Comparison:
    """What `compare` found.

    Attributes:
        rows: A dict for each initializer and SDNR, as in compare.csv. `init` holds the name that was given. Errors are
            in metres. `bound_m` is the median of the UEs' hybrid bounds, and `bound_median_m` and `bound_rmse_m`
            are the median error and the RMSE of an estimator that attains them. A hybrid bound is a Cramér-Rao bound
            with priors on the echoes' gains and the site's errors. `fallback_share` is the share of the snapshots in
            which a learned start fitted poorly, so that the grid search was run.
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
        names = list(dict.fromkeys(row["init"] for row in self.rows))
        levels = list(dict.fromkeys(row["sdnr_db"] for row in self.rows))
        return f"Comparison(init={names}, sdnr_db={levels})"

    def _repr_markdown_(self) -> str:
        """The table that a notebook shows."""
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
    estimators = _estimators(scene, inits, is_simulated=data is None)
    snapshot_sets: Iterable[tuple[float | None, Snapshots]]
    if data is None:
        snapshot_sets = _simulated_sweep(scene, sdnr_db, count, seed, blocked)
    elif blocked:
        raise InputError("blocked applies to simulated snapshots. Leave it out with data.")
    else:
        snapshot_sets = [(None, _valid_snapshots(scene, data))]
    outcomes = list[Outcome]()
    with _on_device(estimators.values(), target):
        for level, snapshots in snapshot_sets:
            for outcome in measure_outcomes(estimators, snapshots, level):
                outcomes.append(outcome)
                if folder is not None:
                    _write_rows(make_folder(folder), outcomes, already_written=len(outcomes) - 1)
                if progress:
                    progress(1)
    return Comparison(scene, outcomes)


def affordable_count(estimators: Iterable[Estimator]) -> int:
    """How many snapshots to simulate at each SDNR: the usual number, or fewer if an rml grid would take long."""
    count = USUAL_SNAPSHOTS
    for estimator in estimators:
        if isinstance(estimator.initializer, RMLInitializer):
            products_per_snapshot = estimator.initializer._products
            count = min(count, _RML_PRODUCTS // products_per_snapshot)
    return max(count, _FEWEST_SNAPSHOTS)


def _estimators(
    scene: Scene, inits: Mapping[str, str | Initializer | Estimator], is_simulated: bool
) -> dict[str, Estimator]:
    """An estimator for each name. All must be for this scene."""
    if not isinstance(inits, Mapping) or not inits:
        raise InputError('inits must map names to initializers, such as {"own": own, "rml": "rml"}.')
    estimators = {name: _as_estimator(scene, init) for name, init in inits.items()}
    for name, estimator in estimators.items():
        changed_keys = differences(scene, estimator.scene)
        if changed_keys:
            raise InputError(f"'{name}' was made for another scene. It differs in {', '.join(changed_keys)}.")
        if is_simulated and estimator._pipeline.has_radio_map:
            warnings.warn(
                f"'{name}' is a radio map of the site's own multipath, which simulated snapshots lack. "
                "Compare on snapshots from the site.",
                stacklevel=3,
            )
    return estimators


def _as_estimator(scene: Scene, init: str | Initializer | Estimator) -> Estimator:
    """An Estimator as it is, or one that follows the initializer with the default refinement. "auto" picks its own."""
    if isinstance(init, Estimator):
        return init
    if not isinstance(init, str | Initializer):
        raise InputError(f"{type(init).__name__} is no init. Wrap a network as LearnedInitializer(scene, network=...).")
    return Estimator(scene, init, refinement=None if init == "auto" else "default")


def _simulated_sweep(
    scene: Scene, sdnr_db: float | Sequence[float], count: int, seed: int, blocked: float
) -> Iterator[tuple[float, Snapshots]]:
    """Each SDNR in rising order with its snapshots. The arguments are checked now, and each set is made when needed."""
    limits.check_count("count", count, 1, MOST_SNAPSHOTS)
    limits.check_count("seed", seed, 0, limits.SEED)
    levels = sorted(set(arguments.decibels(sdnr_db, torch.device("cpu")).tolist()))
    return ((level, simulate(scene, count, level, seed, blocked=blocked)) for level in levels)


@on_cpu
def _valid_snapshots(scene: Scene, data: Snapshots) -> Snapshots:
    """The snapshots that can be estimated and have a finite position, with a row for each UE.

    Pilots that change between snapshots are taken out of them. Snapshots with an axis for symbols or UEs stay `Slots`,
    which hold their own pilots. Positions that lie far outside the region, as in a wrong unit, are refused.
    """
    if not isinstance(data, Snapshots) or data.position is None:
        raise InputError("A comparison needs snapshots with their true 'position'.")
    data = as_batch(data).to("cpu")
    assert data.position is not None
    check_units(scene, data.position)
    y, pilots = received(scene, data.y.detach(), data.pilots)
    if isinstance(y, Slots):
        recording = Recording.of(estimator_for(scene, y, correction=None, finds_cables=False), y)
        is_valid = recording.y.flatten(1).any(1)  # channel estimation leaves only zeros for a UE that is invalid
    else:
        y, pilots = arguments.strip_pilots(scene, y, pilots)
        # This scales each snapshot to a peak of 1. One that is empty, or has a stray NaN or infinity, is invalid.
        y, _, _, is_valid = screen(y, Responses(scene).has_antenna, sent=pilots[None] != 0, dtype=torch.complex64)
    if len(data.position) != len(y):
        raise InputError(f"'position' has {len(data.position)} rows, where {len(y)} are expected: one for each UE.")
    is_valid &= data.position.isfinite().all(-1)
    if not is_valid.any():
        raise InputError("There is no valid snapshot with a finite position.")
    if not is_valid.all():
        warnings.warn(f"{int((~is_valid).sum())} invalid snapshots are left out.", stacklevel=3)
    return Snapshots(y=cast(Tensor, y[is_valid]), pilots=pilots, position=data.position[is_valid])


@contextmanager
def _on_device(estimators: Iterable[Estimator], device: torch.device | None) -> Iterator[None]:
    """Move the estimators to the device, if one is given, and afterwards back to their own."""
    homes = [] if device is None else [(estimator, estimator._pipeline.model.device) for estimator in estimators]
    try:
        for estimator, _ in homes:
            estimator.to(device)
        yield
    finally:
        for estimator, home in homes:
            estimator.to(home)


def _write_rows(folder: Path, outcomes: list[Outcome], already_written: int = 0) -> None:
    """Write compare.csv anew, and add to trials.csv the outcomes that it does not hold yet."""
    write_csv(folder / "compare.csv", [outcome.row() for outcome in outcomes])
    for number in range(already_written, len(outcomes)):
        write = append_csv if number else write_csv
        write(folder / "trials.csv", outcomes[number].trials())
