"""What `check` reports."""

from typing import Any

Finding = dict[str, Any]
MATERIAL_PHASE = 0.2  # rad, root mean square: a smaller error costs a millimetre or so, and multipath mimics it
FEWEST_PLACES = 8  # at fewer, a fault cannot be told from a spot's multipath


def finding(kind: str, message: str, **where: int) -> Finding:
    """`where` is a `stripe`, an `antenna` or a `column`."""
    return {"kind": kind, "message": message, **{name: int(number) for name, number in where.items()}}
