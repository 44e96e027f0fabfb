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


def as_list(paths: PathLike | Iterable[PathLike]) -> list[PathLike]:
    """One path or several, as a list."""
    return [paths] if isinstance(paths, str | os.PathLike) else list(paths)


def check_input(path: PathLike) -> Path:
    """The path of a file to read. It is refused unless it is a file that holds something."""
    path = Path(path)
    if not path.exists():
        raise InputError(f"{path}: no such file.")
    if not path.is_file():
        raise InputError(f"{path} is not a file.")
    if path.stat().st_size == 0:
        raise InputError(f"{path} is empty.")
    return path


def check_output(path: PathLike, suffixes: Collection[str] = (), inputs: Iterable[PathLike | None] = ()) -> Path:
    """The path of a file to write. It is refused if it cannot be written, or would replace one of `inputs`."""
    path = Path(path)
    for input_path in inputs:
        if input_path and _are_same_file(path, Path(input_path)):
            raise InputError(
                f"{path} would overwrite {Path(input_path)}, which this run also uses. Choose another name."
            )
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file in it.")
    if suffixes and path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the name must end in {' or '.join(suffixes)}.")
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist. Create it first.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"{path}: the folder {path.parent} is not writable.")
    return path


def _are_same_file(path: Path, other: Path) -> bool:
    """Whether two paths lead to one file, through any links. The file need not exist yet."""
    if other.resolve() == path.resolve():
        return True
    return other.exists() and path.exists() and path.samefile(other)


def check_space(path: Path, size: int) -> None:
    """Refuse to write `size` bytes to a disk that has no room for them."""
    free = shutil.disk_usage(path.parent).free
    if size > free:
        raise InputError(f"{path} would take {size / 2**30:,.1f} GiB, and its disk has {free / 2**30:,.1f} GiB free.")


def make_folder(path: PathLike) -> Path:
    """The path of a folder, which is created with its parents if it is not there."""
    path = Path(path)
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path} cannot be used as a folder: {error.strerror}.") from None
    return path


@contextmanager
def whole_file(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path, which takes the place of `path` only if the block finishes.

    The scratch path has the same suffix in lower case. A file that is replaced hands on its permissions.
    """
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
    """Write text as UTF-8, whole or not at all."""
    with whole_file(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
