"""Matching the UEs in a file of known positions to those that sent the snapshots."""

import unicodedata
import warnings
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torchrs._base.errors import InputError
from torchrs._base.labels import ue_labels

Names = NDArray[np.str_]  # a UE's name for each row
_LISTED_UES = 6  # that a message gives. It is a design choice, which keeps a message with two lists short.


def as_names(labels: NDArray) -> Names:
    """UEs' labels as text, so that 7, 7.0 and "7" are one UE, and so are two encodings of one letter."""
    distinct_labels, label_of_row = np.unique(ue_labels(labels), return_inverse=True)
    names = [unicodedata.normalize("NFKC", str(label)).strip() for label in distinct_labels]
    return np.array(names, str)[label_of_row]


def matched_names(path: Path, file_ues: Names, snapshot_ues: Names) -> Names:
    """The UE of each of the file's rows, by the name that the snapshots give it.

    Where neither side has all of the other's UEs, it warns of what it does, or refuses if it would have to guess.
    """
    snapshot_names = set(snapshot_ues.tolist())
    file_ues = _respelled(file_ues, snapshot_names)
    file_names = set(file_ues.tolist())
    if file_names <= snapshot_names or snapshot_names <= file_names:
        return file_ues
    mismatch = f"{path}: its UEs are {_listed(file_names)}, and the snapshots' are {_listed(snapshot_names)}."
    shared_names = file_names & snapshot_names
    if not shared_names and len(file_names) == len(snapshot_names) == 1:
        warnings.warn(f"{mismatch} They are taken for the same UE.", stacklevel=3)
        return np.full(len(file_ues), snapshot_ues[0])
    if not shared_names and _pair_up(file_ues, snapshot_ues):
        warnings.warn(f"{mismatch} They are paired in the order of the rows.", stacklevel=3)
        return snapshot_ues
    is_off_by_one = _are_one_higher(file_names, snapshot_names) or _are_one_higher(snapshot_names, file_names)
    if not shared_names or is_off_by_one:
        raise InputError(f"{mismatch} Give each UE the same label in both.")
    warnings.warn(f"{mismatch} Only {_listed(shared_names)} can get positions.", stacklevel=3)
    return file_ues


def _respelled(file_ues: Names, snapshot_names: set[str]) -> Names:
    """The file's UEs, where a name that differs from a snapshot's only in case or leading zeros becomes that one."""

    def plain(name: str) -> str:
        return name.casefold().lstrip("0")

    spellings = {plain(name): name for name in snapshot_names}
    spelling_tells_ues_apart = len(spellings) < len(snapshot_names)
    if spelling_tells_ues_apart or snapshot_names <= set(file_ues.tolist()):
        return file_ues
    return np.array([spellings.get(plain(name), name) for name in file_ues.tolist()], str)


def _pair_up(file_ues: Names, snapshot_ues: Names) -> bool:
    """Whether, row by row, each UE of the file always meets the same UE of the snapshots, and the other way round."""
    if len(file_ues) != len(snapshot_ues):
        return False
    pairs = set(zip(file_ues, snapshot_ues, strict=True))
    return len(pairs) == len(set(file_ues)) == len(set(snapshot_ues))


def _are_one_higher(names: set[str], others: set[str]) -> bool:
    """Whether `names` are the numbers `others` plus one, as when one side counts from 1 and the other from 0."""
    return all(name.isdecimal() for name in others) and names == {str(int(name) + 1) for name in others}


def _listed(names: set[str]) -> str:
    """The first few names, for a message."""
    listed = ", ".join(f"'{name}'" for name in sorted(names)[:_LISTED_UES])
    if len(names) > _LISTED_UES:
        listed += f" and {len(names) - _LISTED_UES} more"
    return listed


def rows_of_same_ue(path: Path, file_ues: Names, snapshot_ues: Names) -> NDArray:
    """For each snapshot, the number [B] of its row in the file: a UE's k-th snapshot gets that UE's k-th row."""
    rows = np.arange(len(snapshot_ues))
    for name in np.unique(snapshot_ues):
        file_rows = np.flatnonzero(file_ues == name)
        snapshot_rows = np.flatnonzero(snapshot_ues == name)
        if len(file_rows) != len(snapshot_rows):
            raise InputError(
                f"{path} has {len(file_rows)} rows for UE '{name}', which sent {len(snapshot_rows)} "
                "snapshots. Give a row for each, or times that cover them."
            )
        rows[snapshot_rows] = file_rows
    return rows
