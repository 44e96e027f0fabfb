"""What `check` reports."""

from typing import Any

Finding = dict[str, Any]


def finding(kind: str, message: str, **where: int) -> Finding:
    """`where` is a `stripe`, an `antenna` or a `column`."""
    return {"kind": kind, "message": message, **{name: int(number) for name, number in where.items()}}
