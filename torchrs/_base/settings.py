"""Validating scene and training files, with errors that name the line and the key."""

import re
import typing
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ConfigDict, ValidationError, field_validator

from torchrs._base.errors import InputError, nearest
from torchrs._base.yaml_files import COMMA_HINT, Location, NodeConverter, parse_yaml


class Settings(BaseModel):
    """An immutable section of a settings file: unknown keys and non-finite numbers are errors."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _as_plain_value(cls, value: Any) -> Any:
        """Arrays and tensors become lists. Truth values are refused, since pydantic would take them for 0 and 1."""
        if isinstance(value, bool):
            raise ValueError("true and false have no meaning here")
        if _requires_grad(value):
            warnings.warn(
                "A scene holds plain numbers, so this tensor's gradient is dropped. For a gradient to the stripes' "
                "positions, pass stripe_positions= to `bounds` or `locate`.",
                stacklevel=2,
            )
        return value.tolist() if hasattr(value, "tolist") else value


def _requires_grad(value: Any) -> bool:
    """Whether a value, or any item of nested lists, is a tensor that requires a gradient."""
    if isinstance(value, list | tuple):
        return any(_requires_grad(item) for item in value)
    return getattr(value, "requires_grad", False)


S = TypeVar("S", bound=Settings)


def read_settings(kind: type[S], path: Path) -> S:
    """The settings of that `kind` in a YAML or JSON file."""
    root = parse_yaml(path)
    if not isinstance(root, yaml.MappingNode):
        first_key = next(iter(kind.model_fields))
        raise InputError(f"{path} must hold 'key: value' lines, such as '{first_key}: ...'.")
    converter = NodeConverter(path)
    values = converter.convert(root)
    return validate(kind, values, str(path), converter.lines)


def validate(kind: type[S], values: Any, source: str, lines: Mapping[Location, int] | None = None) -> S:
    """Plain `values` as settings of that `kind`. An InputError names the `source`, the line, and the first fault."""
    try:
        return kind.model_validate(values)
    except ValidationError as failure:
        errors = failure.errors()
    # An unknown key is reported first: a misspelt key also shows as a missing one, and the misspelling is the cause.
    unknown_keys = [error for error in errors if error["type"] == "extra_forbidden"]
    cause = (unknown_keys or errors)[0]
    raise InputError(f"{source}{_line_phrase(cause['loc'], lines or {})}: {_explanation(kind, cause)}")


def _line_phrase(location: Location, lines: Mapping[Location, int]) -> str:
    """A phrase such as ", line 7" for a value or, if the file lacks it, for the nearest section around it."""
    while location:
        if location in lines:
            return f", line {lines[location]}"
        location = location[:-1]
    return ""


def _explanation(kind: type[Settings], error: Any) -> str:
    """One of pydantic's errors, as sentences about the file's keys."""
    location = error["loc"]
    key = _key_path(location)
    if error["type"] == "extra_forbidden":
        known_keys = _section_class(kind, location[:-1]).model_fields
        return f"unknown key '{key}'. {nearest(str(location[-1]), known_keys)}"
    if error["type"] == "missing":
        return f"'{key}' is missing. Add it."
    if error["type"] == "model_type":
        known_keys = _section_class(kind, location).model_fields
        return f"'{key or 'the top level'}' must be a section with keys from: {', '.join(known_keys)}."
    subject = f"'{key}': " if key else ""
    hint = f" {COMMA_HINT}" if _suggests_decimal_comma(error) else ""
    return f"{subject}{_complaint(error)}.{hint}"


def _key_path(location: Location) -> str:
    """A location as the docs write it, such as stripes[2].position."""
    steps = [f"[{step}]" if isinstance(step, int) else f".{step}" for step in location]
    return "".join(steps).lstrip(".")


def _complaint(error: Any) -> str:
    """Pydantic's message about a value in YAML's words, with the value if it is a scalar."""
    message = error["msg"].removeprefix("Value error, ").replace("Tuple", "List").replace("tuple", "list")
    message = message.replace(" after validation", "").replace(", unable to parse string as a number", "")
    value = error["input"]
    if value is None or (isinstance(value, str) and not value):
        return f"{message}, but has no value"
    if isinstance(value, dict | list | tuple):
        return message
    return f"{message} (found {str(value)[:40]!r})"


def _suggests_decimal_comma(error: Any) -> bool:
    """Whether a comma stands between digits, or a point or a span has too many numbers, as [1,5, 2] has."""
    if error["type"] == "too_long" and error["ctx"]["max_length"] <= 3:
        return True
    value = error["input"]
    return isinstance(value, str) and re.search(r"\d,\d", value) is not None


def _section_class(kind: Any, location: Location) -> Any:
    """The Settings class that describes the section at `location`."""
    for step in location:
        if isinstance(step, str):
            kind = kind.model_fields[step].annotation
            while typing.get_args(kind):  # `X | None` and `tuple[X, ...]` both describe sections of the class X
                kind = typing.get_args(kind)[0]
    return kind
