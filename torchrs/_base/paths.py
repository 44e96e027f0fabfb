"""Checks on paths before long work, and writing a file whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from torchrs._base.errors import InputError, one_line

PathLike = str | os.PathLike[str]
PICTURES = (".png", ".pdf", ".svg", ".jpg")


def check_input(path: PathLike) -> Path:
    path = Path(path)
    if not path.exists():
        raise InputError(f"{path}: no such file.")
    if not path.is_file():
        raise InputError(f"{path} is not a file.")
    if path.stat().st_size == 0:
        raise InputError(f"{path} is empty.")
    return path


def check_output(path: PathLike, suffixes: Collection[str] = (), inputs: Iterable[PathLike | None] = ()) -> Path:
    """Refuse an output that cannot be written, or that would replace one of `inputs`."""
    path = Path(path)
    for other in map(Path, filter(None, inputs)):
        if other.resolve() == path.resolve() or (other.exists() and path.exists() and path.samefile(other)):
            raise InputError(f"{path} would overwrite {other}, which this run also uses. Choose another name.")
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file in it.")
    if suffixes and path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the name must end in {' or '.join(suffixes)}.")
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist. Create it first.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"{path}: the folder {path.parent} is not writable.")
    return path


def check_space(path: Path, size: int) -> None:
    if size > (free := shutil.disk_usage(path.parent).free):
        raise InputError(f"{path} would take {size / 2**30:,.1f} GiB, and its disk has {free / 2**30:,.1f} GiB free.")


def make_folder(path: PathLike) -> Path:
    path = Path(path)
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path} cannot be used as a folder: {error.strerror}.") from None
    return path


@contextmanager
def whole_file(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path, which takes the place of `path` only if the block finishes."""
    path = check_output(path).resolve()
    scratch = path.with_name(f".{uuid.uuid4().hex[:12]}.partial{path.suffix.lower()}")
    try:
        yield scratch
        if path.exists():
            shutil.copymode(path, scratch)
        scratch.replace(path)
    except OSError as error:
        raise InputError(f"{path} could not be written: {one_line(error)}") from None
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with whole_file(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
