"""Tracks as TUM trajectories, which evo and other odometry tools read."""

import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchrs._base.errors import InputError
from torchrs._base.labels import as_array
from torchrs._base.paths import whole_file
from torchrs._positioning.estimate import Estimate

NO_TIME = "A TUM trajectory needs each snapshot's time. Add 'time', or write .npz, .csv or .mat."


def tum_files(path: Path, ues: NDArray[Any] | None) -> dict[Any, Path]:
    """Each UE's file: `path` for one UE, and else NAME_LABEL.tum."""
    names = [None] if ues is None else np.unique(ues).tolist()
    if len(names) < 2:
        return {None: path}
    safe = [re.sub(r"[^A-Za-z0-9_-]", "-", str(name))[:64] for name in names]
    if len({name.lower() for name in safe}) < len(safe):
        safe = [f"{name}_{number}" for number, name in enumerate(safe)]
    return {name: path.with_stem(f"{path.stem}_{tag}") for name, tag in zip(names, safe, strict=True)}


def save_tum(path: Path, estimate: Estimate) -> None:
    """Times rise strictly, so a repeated stamp stands once. Invalid snapshots are left out, and no UE turns."""
    if estimate.time is None:
        raise InputError(NO_TIME)
    table = np.c_[as_array(estimate.time), as_array(estimate.position)]
    ues = None if estimate.ue is None else as_array(estimate.ue)
    with ExitStack() as stack:
        for ue, file in tum_files(path, ues).items():
            rows = table[np.isfinite(table).all(1) & (ue is None or ues == ue)]
            rows = rows[np.unique(rows[:, 0], return_index=True)[1]]
            scratch = stack.enter_context(whole_file(file))
            np.savetxt(scratch, rows, "%.9f %.9f %.9f %.9f 0 0 0 1", header="timestamp tx ty tz qx qy qz qw")
