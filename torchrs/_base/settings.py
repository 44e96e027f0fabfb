"""Reading scene and training files as people type them, with errors that name the line and the key."""

import codecs
import re
import typing
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ConfigDict, ValidationError, field_validator

from torchrs._base import limits
from torchrs._base.errors import InputError, nearest
from torchrs._base.paths import check_input

Location = tuple[str | int, ...]
_COMMA_HINT = "If that is a decimal comma, write a point."
_TYPOGRAPHY = str.maketrans({"\u00a0": " ", "\u2212": "-", "\u201c": '"', "\u201d": '"'})
_DEPTH = 32


class Settings(BaseModel):
    """An immutable section of a settings file: unknown keys and non-finite numbers are errors."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _plain(cls, value: Any) -> Any:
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
    return (
        any(map(_requires_grad, value)) if isinstance(value, list | tuple) else getattr(value, "requires_grad", False)
    )


S = TypeVar("S", bound=Settings)


def read_settings(kind: type[S], path: Path) -> S:
    """Read and validate a YAML or JSON file."""
    if check_input(path).stat().st_size > limits.TEXT_BYTES:
        raise InputError(f"{path} is over {limits.TEXT_BYTES:,} bytes: too large for a YAML settings file.")
    try:
        text = plain_typography(decode(path.read_bytes())).expandtabs(2)
        root = yaml.compose(text, Loader=yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        where = f", line {mark.line + 1}" if mark else ""
        raise InputError(f"{path}{where}: not valid YAML: {error.problem}.") from None
    except (yaml.YAMLError, UnicodeError):
        raise InputError(f"{path} is not a text file in YAML or JSON.") from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if not isinstance(root, yaml.MappingNode):
        raise InputError(f"{path} must hold 'key: value' lines, such as '{next(iter(kind.model_fields))}: ...'.")
    reader = _Reader(path)
    return validate(kind, reader.value(root, ()), str(path), reader.lines)


def validate(kind: type[S], values: Any, source: str, lines: Mapping[Location, int] | None = None) -> S:
    try:
        return kind.model_validate(values)
    except ValidationError as failure:
        # A misspelt key also shows as a missing one; the misspelling is the cause.
        error = min(failure.errors(), key=lambda e: e["type"] != "extra_forbidden")
    location = error["loc"]
    known = (location[:n] for n in range(len(location), 0, -1))
    line = next((f", line {lines[part]}" for part in known if lines and part in lines), "")
    raise InputError(f"{source}{line}: {_explain(kind, error)}")


def decode(raw: bytes) -> str:
    """Text in any common encoding."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = raw.decode("utf-32")
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = raw.decode("utf-16")
    elif b"\0" in raw[:2]:
        text = raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    else:
        # Keys and values are ASCII, so a legacy code page can only garble a comment.
        text = raw.decode("utf-8", errors="replace")
    return text.replace("\ufeff", "").rstrip("\x1a")


def plain_typography(text: str) -> str:
    """With a word processor's spaces, quotes and minus signs made plain."""
    return text.translate(_TYPOGRAPHY)


class _Reader:
    """Turns YAML nodes into plain values. Scalars stay text, so YAML 1.1 cannot misread 3.5e9 or 010."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.lines: dict[Location, int] = {}
        self.count = 0

    def value(self, node: yaml.Node, location: Location, depth: int = 0) -> Any:
        self.count += 1
        if self.count > limits.TEXT_VALUES or depth > _DEPTH:
            raise InputError(
                f"{self.path} expands to over {limits.TEXT_VALUES:,} values or {_DEPTH} levels. "
                "Remove the nested YAML aliases."
            )
        self.lines.setdefault(location, node.start_mark.line + 1)
        if isinstance(node, yaml.SequenceNode):
            return [self.value(item, (*location, i), depth + 1) for i, item in enumerate(node.value)]
        if isinstance(node, yaml.MappingNode):
            return self.mapping(node, location, depth + 1)
        # An empty value stays text, and so is an error: it is more often forgotten than meant as null.
        return None if node.value in ("~", "null", "Null", "NULL") else node.value.strip()

    def mapping(self, node: yaml.MappingNode, location: Location, depth: int) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        values: dict[str, Any] = {}
        for key, item in node.value:
            where = f"{self.path}, line {key.start_mark.line + 1}"
            if not isinstance(key, yaml.ScalarNode):
                raise InputError(f"{where}: a key must be a plain name.")
            if key.value == "<<":
                bases = item.value if isinstance(item, yaml.SequenceNode) else [item]
                if not all(isinstance(base, yaml.MappingNode) for base in bases):
                    raise InputError(f"{where}: '<<' needs 'key: value' pairs to merge.")
                for base in bases:
                    merged = self.value(base, location, depth) | merged
            elif re.match(r"\d", key.value):
                raise InputError(f"{where}: '{key.value}' stands where a key should. {_COMMA_HINT}")
            elif key.value in values:
                first = self.lines[(*location, key.value)]
                raise InputError(f"{where}: duplicate key '{key.value}', also on line {first}. Keep one.")
            else:
                self.lines[(*location, key.value)] = key.start_mark.line + 1
                values[key.value] = self.value(item, (*location, key.value), depth)
        return merged | values


def _explain(kind: type[Settings], error: Any) -> str:
    location = error["loc"]
    given = error["input"]
    name = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location).lstrip(".")
    if error["type"] == "extra_forbidden":
        return f"unknown key '{name}'. {nearest(str(location[-1]), _section(kind, location[:-1]).model_fields)}"
    if error["type"] == "missing":
        return f"'{name}' is missing. Add it."
    if error["type"] == "model_type":
        keys = ", ".join(_section(kind, location).model_fields)
        return f"'{name or 'the top level'}' must be a section with keys from: {keys}."
    message = error["msg"].removeprefix("Value error, ").replace("Tuple", "List").replace("tuple", "list")
    message = message.replace(" after validation", "").replace(", unable to parse string as a number", "")
    if given is None or (isinstance(given, str) and not given):
        message += ", but has no value"
    elif not isinstance(given, dict | list | tuple):
        message += f" (found {str(given)[:40]!r})"
    too_many_numbers = error["type"] == "too_long" and error["ctx"]["max_length"] <= 3
    comma = too_many_numbers or (isinstance(given, str) and re.search(r"\d,\d", given))
    return (f"'{name}': " if name else "") + f"{message}." + (f" {_COMMA_HINT}" if comma else "")


def _section(kind: Any, location: Location) -> Any:
    """The Settings class that describes the section at `location`."""
    for part in location:
        if isinstance(part, str):
            kind = kind.model_fields[part].annotation
            while typing.get_args(kind):
                kind = typing.get_args(kind)[0]
    return kind
