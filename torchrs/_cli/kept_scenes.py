"""Keeping a command from overwriting a scene file, which may hold a user's edits or a survey's result.

An output file that is a scene is refused. `survey`, `demo` and `coverage --place` write a scene.yaml into a folder.
They may replace the one from an earlier run of the same command, and its files are then first copied to a folder beside
it. `options` is the parsed command line.
"""

import filecmp
import itertools
import json
import re
import shutil
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchrs._base import limits
from torchrs._base.errors import InputError, one_line
from torchrs._base.text import decode

_SCENE = "scene.yaml"
SITE_FILES = (_SCENE, "calibration.json", "surfaces.json", "walk.npz", "plan.png", "scatterers.csv")
_PLAN_FILES = (_SCENE, "coverage.csv", "coverage.png")


@contextmanager
def keeping_scenes(options: Namespace) -> Iterator[None]:
    """Guard the scenes that a command would replace. Copies are kept only if the command does change a file."""
    for flag in ("output", "plot", "map"):
        path = getattr(options, flag, None)
        if path and _holds_scene(Path(path)):
            raise InputError(f"{path} is a scene, and this run would overwrite it. Choose another name.")
    earlier_files = _replaced_files(options)
    if not earlier_files:
        yield
        return
    copies = _copy_aside(earlier_files)
    try:
        yield
    finally:
        if all(path.is_file() and filecmp.cmp(path, copies / path.name, shallow=False) for path in earlier_files):
            shutil.rmtree(copies)
        else:
            print(f"The earlier {_SCENE} and its files are kept in {copies}.", file=sys.stderr)


def _holds_scene(path: Path) -> bool:
    """Whether the file is a scene, even one with mistakes: text with the key `stripes`.

    In JSON the key must be at the top level, since a calibration holds its scene one level down. A file that is too
    large to load as a scene, such as one of snapshots, is not read.
    """
    try:
        if not path.is_file() or path.stat().st_size > limits.TEXT_BYTES:
            return False
        text = decode(path.read_bytes())
    except (OSError, UnicodeError):
        return False
    if "\0" in text or not re.search(r"\bstripes[\"']?\s*:", text):
        return False
    try:
        return "stripes" in json.loads(text)
    except (ValueError, RecursionError):  # it is no JSON, and so is taken for YAML
        return True


def _replaced_files(options: Namespace) -> list[Path]:
    """A scene.yaml that this run will replace, and the files that go with it. It is empty if there is none.

    It raises unless the files beside that scene show that the same command wrote it.
    """
    names: tuple[str, ...]
    if options.command == "survey":
        folder = Path(options.output)
        names = SITE_FILES
        is_from_this_command = (folder / "surfaces.json").is_file()
    elif options.command == "demo":
        folder = Path(options.out, "site")
        names = SITE_FILES
        is_from_this_command = (folder / "surfaces.json").is_file() and Path(options.out, "error_ecdf.png").is_file()
    elif options.command == "coverage" and options.place:
        folder = Path(options.output)
        names = _PLAN_FILES
        is_from_this_command = _is_placed(folder / "coverage.csv")
    else:
        return []
    if not (folder / _SCENE).is_file():
        return []
    if not is_from_this_command:
        raise InputError(
            f"{folder / _SCENE} is not from an earlier `{options.command}`, and this run would overwrite it. "
            "Choose another folder."
        )
    return [folder / name for name in names if (folder / name).is_file()]


def _is_placed(table: Path) -> bool:
    """Whether `coverage --place` wrote this table. Only that has columns for the layout before the move."""
    try:
        return b"fix_chance_before" in table.read_bytes()
    except OSError:
        return False


def _copy_aside(files: list[Path]) -> Path:
    """Copy the files into the first free folder of earlier-1, earlier-2 and so on beside them, and return it."""
    folders = (files[0].with_name(f"earlier-{number}") for number in itertools.count(1))
    copies = next(folder for folder in folders if not folder.exists())
    try:
        copies.mkdir()
        for path in files:
            shutil.copy2(path, copies)
    except OSError as error:
        raise InputError(f"{files[0]} could not be kept in {copies}: {one_line(error)}") from None
    return copies
