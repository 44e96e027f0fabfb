"""Where the presets and the shipped checkpoints are."""

from pathlib import Path


def folder(name: str) -> Path:
    """The folder `configs` or `checkpoints`. It is inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parent.parent
    return package / name if (package / name).is_dir() else package.parent / name


def presets() -> list[str]:
    """The names of the shipped scenes, in alphabetical order."""
    return sorted(path.stem for path in folder("configs").glob("*.yaml"))
