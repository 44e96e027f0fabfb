"""Short reprs, for a notebook: shapes in place of values."""

import textwrap
from collections.abc import Mapping
from typing import Any

_LINE_WIDTH = 110  # characters, which with the class's name or the indent make a line of about 120
_UNBREAKABLE_SPACE = "~"  # stands for the spaces within a field while the lines are wrapped


def brief(name: str, fields: Mapping[str, Any]) -> str:
    """A repr such as Estimate(position=[8, 3], status=[8]). Fields that are None or private are left out."""
    entries = []
    for key, value in fields.items():
        if value is not None and not key.startswith("_"):
            entry = f"{key}={_summary(value)}"
            entries.append(entry.replace(" ", _UNBREAKABLE_SPACE))
    lines = textwrap.wrap(", ".join(entries), _LINE_WIDTH, break_long_words=False)
    body = "\n    ".join(lines).replace(_UNBREAKABLE_SPACE, " ")
    return f"{name}({body})"


def _summary(value: Any) -> str:
    """An array's shape, a scalar's value, a collection's length, or else the name of the type."""
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        return f"[{', '.join(map(str, value.shape))}]" if value.ndim else _summary(value.item())
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, int | complex | str):
        return repr(value)
    if isinstance(value, list | tuple | dict):
        return f"<{len(value)} entries>"
    return f"<{type(value).__name__}>"


class Brief:
    """Gives a short repr to a dataclass that is made with `repr=False`."""

    def __repr__(self) -> str:
        return brief(type(self).__name__, vars(self))
