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
_HEADER = "timestamp tx ty tz qx qy qz qw"
_ROW_FORMAT = "%.9f %.9f %.9f %.9f 0 0 0 1"  # no orientation is estimated, so the quaternion is the identity
_LONGEST_LABEL = 64  # characters in a file's name. It is a design choice, well within the 255 that a name may have.


def tum_files(path: Path, ues: NDArray[Any] | None) -> dict[Any, Path]:
    """Each UE's file, NAME_LABEL.tum, by its label. A single UE gets `path` itself, under the key None."""
    labels = [] if ues is None else np.unique(ues).tolist()
    if len(labels) < 2:
        return {None: path}
    tags = [re.sub(r"[^A-Za-z0-9_-]", "-", str(label))[:_LONGEST_LABEL] for label in labels]
    # The tags are numbered if any two are the same but for their case, which some file systems ignore.
    if len({tag.lower() for tag in tags}) < len(tags):
        tags = [f"{tag}_{number}" for number, tag in enumerate(tags)]
    return {label: path.with_stem(f"{path.stem}_{tag}") for label, tag in zip(labels, tags, strict=True)}


def save_tum(path: Path, estimate: Estimate) -> None:
    """Write each UE's times and positions to its file, all or none of them.

    Invalid snapshots are left out. Times rise strictly, so a repeated stamp stands once.
    """
    if estimate.time is None:
        raise InputError(NO_TIME)
    table = np.c_[as_array(estimate.time), as_array(estimate.position)]
    is_valid = np.isfinite(table).all(1)
    ues = None if estimate.ue is None else as_array(estimate.ue)
    with ExitStack() as unfinished_files:
        for ue, file in tum_files(path, ues).items():
            rows = table[is_valid if ue is None else is_valid & (ues == ue)]
            _, first_of_each_time = np.unique(rows[:, 0], return_index=True)
            scratch = unfinished_files.enter_context(whole_file(file))
            np.savetxt(scratch, rows[first_of_each_time], _ROW_FORMAT, header=_HEADER)
