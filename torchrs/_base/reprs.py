"""Short reprs, for a notebook: shapes in place of values."""

import textwrap
from collections.abc import Mapping
from typing import Any


def brief(name: str, fields: Mapping[str, Any]) -> str:
    """Such as Estimate(position=[8, 3], status=[8]). Fields that are None are left out."""
    parts = (f"{key}={_value(value)}" for key, value in fields.items() if value is not None and not key.startswith("_"))
    lines = textwrap.wrap(" ".join(f"{part.replace(' ', '~')}," for part in parts)[:-1], 110, break_long_words=False)
    return f"{name}(" + "\n    ".join(lines).replace("~", " ") + ")"


def _value(value: Any) -> str:
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        return f"[{', '.join(map(str, value.shape))}]" if value.ndim else _value(value.item())
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, int | complex | str):
        return repr(value)
    return f"<{len(value)} entries>" if isinstance(value, list | tuple | dict) else f"<{type(value).__name__}>"


class Brief:
    """For a dataclass that is made with `repr=False`."""

    def __repr__(self) -> str:
        return brief(type(self).__name__, vars(self))
