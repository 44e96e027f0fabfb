"""What one cell of a table means: a number, a date, a label, or a column's name and unit."""

import math
import re
from dataclasses import dataclass, field

from torchrs._base import labels
from torchrs._base.errors import InputError
from torchrs._base.settings import plain_typography

# For each SI unit, what the other units of its quantity are worth in it.
UNITS: dict[str, dict[str, float]] = {
    "m": {"m": 1.0, "km": 1e3, "dm": 0.1, "cm": 0.01, "mm": 1e-3, "um": 1e-6, "in": 0.0254, "ft": 0.3048, "yd": 0.9144},
    "s": {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12, "min": 60.0, "h": 3600.0},
    "rad": {"rad": 1.0, "mrad": 1e-3, "deg": math.pi / 180, "cycle": 2 * math.pi},
    "hz": {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9},
    "": {"": 1.0, "1": 1.0},
}
_SYMBOLS = {
    "met(re|er)": "m",
    "sec(ond)?": "s",
    "minute": "min",
    "hour": "h",
    "inche?": "in",
    "f(ee|oo)t": "ft",
    "yard": "yd",
    "radian": "rad",
    "degree|°": "deg",
    "kilo": "k",
    "centi": "c",
    "milli": "m",
    "micro|µ|μ": "u",
    "nano": "n",
}
_TIME_SCALES = ("utc", "unix", "epoch", "posix", "local")  # they may stand where a time's unit does

_UNKNOWN = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-", "–", "—")
_ERROR_CELL = re.compile(r"#[¡¿]?[\w/.]+[!?]|#N/?[ADV]|#{3,}|Err:\d+")  # such as #DIV/0!, in any language
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,3})?")
_GROUPED_NUMBER = re.compile(r"[+-]?\d{1,3}([.,])\d{3}(\1\d{3})*[.,]\d+")
_PERHAPS_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_DATE = re.compile(r"(\d{4})[-/](\d\d)[-/](\d\d)(?:[ T](.+))?")
_INTEGER = re.compile(r"0|-?[1-9]\d{0,18}")
_INTEGER_AS_FLOAT = re.compile(r"-?(0|[1-9]\d*)([.,]0+|([.,]\d+)?[eE]\+\d+)")  # 3.0 or 3.000e+00, but not 12e4
# What a spreadsheet would run as a formula, trim, or turn into a number, a time, a date or a truth value.
_NOT_TEXT = re.compile(
    r"|[\s=+@'#-].*|.*\s|[\d\s.,%$€()]+(e[+-]?\d+)?|\d+([-/:.]\d+){1,2}([ T][\d:.]+)?( ?[ap]m)?|true|false"
    r"|(\d+[-/ ]?)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-/ ]?\d*",
    re.IGNORECASE | re.DOTALL,
)


def bare(cell: str) -> str:
    """Without the spaces and quotes around it."""
    return plain_typography(cell).strip().strip("'\"")


def parse_number(cell: str) -> float | None:
    """With a point or a comma as the decimal mark. Where both stand, the first groups the thousands.

    A cell that says that its value is unknown gives NaN, and one that is no number gives None.
    """
    cell = bare(cell)
    if cell.lower() in _UNKNOWN or _ERROR_CELL.fullmatch(cell):
        return math.nan
    if cell.lower() in ("inf", "-inf"):
        return float(cell)
    cell = re.sub(r"(?<=\d)[ '](?=\d{3})", "", cell)
    if "," in cell and "." in cell:
        if not _GROUPED_NUMBER.fullmatch(cell):
            return None
        cell = cell.replace(min(",.", key=cell.index), "")
    return float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else None


def ambiguous_mark(cell: str) -> str | None:
    """The mark of a number such as 1,500, which may be a decimal mark or group the thousands."""
    match = _PERHAPS_THOUSANDS.fullmatch(bare(cell))
    return match[1] if match else None


def decimal_mark(cell: str) -> str | None:
    """That of a number which leaves no doubt about it."""
    marks = re.findall("[.,]", cell)
    return marks[-1] if marks and parse_number(cell) is not None and not ambiguous_mark(cell) else None


def parse_date(cell: str) -> float | None:
    """Seconds since 1970, of a date that starts with its year. None for anything else."""
    match = _DATE.fullmatch(bare(cell))
    if not match:
        return None
    year, month, day, clock = match.groups(default="00:00")
    try:
        return float(labels.seconds(labels.as_array([f"{year}-{month}-{day}T{clock.replace(',', '.')}"]))[0])
    except InputError:
        return None


def parse_label(cell: str) -> int | str:
    """A whole number, or else text. It undoes `marked_as_text`, and keeps 007 and 12e4 as names."""
    if cell.startswith("'"):
        text = cell[1:]
        is_quoted = text.rstrip().endswith("'") and not _NOT_TEXT.fullmatch(text.rstrip())
        return text.rstrip()[:-1] if is_quoted else text
    cell = cell.strip()
    if _INTEGER.fullmatch(cell) and -(2**63) <= int(cell) < 2**63:
        return int(cell)
    if _INTEGER_AS_FLOAT.fullmatch(cell):
        value = float(cell.replace(",", "."))
        if value.is_integer() and abs(value) < 2**53:
            return int(value)
    return cell


def marked_as_text(text: str) -> str:
    """Text that a spreadsheet would take for something else gets an apostrophe in front."""
    return f"'{text}" if _NOT_TEXT.fullmatch(text) else text


def parse_unit(cell: str) -> str:
    """Its symbol in lower case, such as mm for "[millimetres]". Dashes stand for no unit."""
    word = bare(cell).lower().lstrip("#").strip("()[] ").removeprefix("in ").strip("-–—=:. ")
    word = re.sub(r"(?<=\w{3})s$", "", word)
    for spelled, symbol in _SYMBOLS.items():
        word = re.sub(spelled, symbol, word)
    return "" if word in _TIME_SCALES else word


def is_unit(symbol: str) -> bool:
    return symbol not in UNITS[""] and any(symbol in units for units in UNITS.values())


@dataclass(frozen=True)
class Heading:
    """A column's name in lower case with underscores, and its unit's symbol, which is empty if none is given."""

    name: str
    unit: str = ""
    text: str = field(default="", compare=False)  # as it was typed

    @classmethod
    def parse(cls, cell: str) -> "Heading":
        """From forms such as "Pos X (mm)", "pos_x_mm", "pos x / mm" and "pos x in mm"."""
        text = bare(cell).lstrip("#% ")
        bracketed = re.fullmatch(r"(.+?)([(\[].*[)\]])", text)
        if bracketed:
            return cls(_snake_case(bracketed[1]), parse_unit(bracketed[2]), text)
        name = _snake_case(text)
        stem, _, last_word = name.rpartition("_")
        if stem and is_unit(parse_unit(last_word)):
            return cls(stem.removesuffix("_in"), parse_unit(last_word), text)
        return cls(name, "", text)


def _snake_case(text: str) -> str:
    return re.sub(r"[\s_./-]+", "_", text.lower()).strip("_")
