"""A YAML or JSON file as plain dicts, lists and text, with the line on which each value stands."""

import re
from pathlib import Path
from typing import Any

import yaml

from torchrs._base import limits
from torchrs._base.errors import InputError
from torchrs._base.paths import check_input
from torchrs._base.text import decode, plain_typography

Location = tuple[str | int, ...]  # the keys and list indices that lead to a value
COMMA_HINT = "If that is a decimal comma, write a point."
# Levels of nesting. It is a design choice: far more than a scene has, and far fewer than Python's recursion allows.
_DEEPEST = 32
_NULLS = ("~", "null", "Null", "NULL")


def parse_yaml(path: Path) -> yaml.Node | None:
    """The root of a file's tree of nodes, or None if the file holds only comments."""
    if check_input(path).stat().st_size > limits.TEXT_BYTES:
        raise InputError(f"{path} is over {limits.TEXT_BYTES:,} bytes: too large for a YAML settings file.")
    try:
        text = plain_typography(decode(path.read_bytes())).expandtabs(2)
        return yaml.compose(text, Loader=yaml.BaseLoader)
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


class NodeConverter:
    """Turns YAML nodes into plain values. Scalars stay text, so YAML 1.1 cannot misread 3.5e9 or 010."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.lines: dict[Location, int] = {}  # counted from 1, for each value that was converted
        self._value_count = 0

    def convert(self, node: yaml.Node, location: Location = (), depth: int = 0) -> Any:
        """A node as a dict, a list, text or None. Aliases are expanded, up to a limit."""
        self._value_count += 1
        if self._value_count > limits.TEXT_VALUES or depth > _DEEPEST:
            raise InputError(
                f"{self.path} expands to over {limits.TEXT_VALUES:,} values or {_DEEPEST} levels. "
                "Remove the nested YAML aliases."
            )
        self.lines.setdefault(location, node.start_mark.line + 1)
        if isinstance(node, yaml.SequenceNode):
            return [self.convert(item, (*location, index), depth + 1) for index, item in enumerate(node.value)]
        if isinstance(node, yaml.MappingNode):
            return self._convert_mapping(node, location, depth + 1)
        # An empty value stays text, and so is an error: it is more often forgotten than meant as null.
        return None if node.value in _NULLS else node.value.strip()

    def _convert_mapping(self, node: yaml.MappingNode, location: Location, depth: int) -> dict[str, Any]:
        """A mapping as a dict. Its keys override those that it merges with `<<`, and an earlier merge a later one."""
        inherited: dict[str, Any] = {}
        values: dict[str, Any] = {}
        for key, item in node.value:
            line = key.start_mark.line + 1
            where = f"{self.path}, line {line}"
            if not isinstance(key, yaml.ScalarNode):
                raise InputError(f"{where}: a key must be a plain name.")
            key_location = (*location, key.value)
            if key.value == "<<":
                for base in _mappings_to_merge(item, where):
                    inherited = self.convert(base, location, depth) | inherited
            elif re.match(r"\d", key.value):  # {x: 1,5} has the keys x and 5
                raise InputError(f"{where}: '{key.value}' stands where a key should. {COMMA_HINT}")
            elif key.value in values:
                first_line = self.lines[key_location]
                raise InputError(f"{where}: duplicate key '{key.value}', also on line {first_line}. Keep one.")
            else:
                self.lines[key_location] = line
                values[key.value] = self.convert(item, key_location, depth)
        return inherited | values


def _mappings_to_merge(node: yaml.Node, where: str) -> list[yaml.Node]:
    """The mappings that follow a merge key `<<`, which takes one or a list of them."""
    bases = node.value if isinstance(node, yaml.SequenceNode) else [node]
    if not all(isinstance(base, yaml.MappingNode) for base in bases):
        raise InputError(f"{where}: '<<' needs 'key: value' pairs to merge.")
    return bases
