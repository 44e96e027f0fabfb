"""What one cell of a table means: a number, a date, a label, or a column's name and unit."""

import math
import re
from dataclasses import dataclass, field

import numpy as np

from torchrs._base.errors import InputError
from torchrs._base.text import plain_typography
from torchrs._base.time_stamps import seconds

# For each SI unit, what the other units of its quantity are worth in it.
UNITS: dict[str, dict[str, float]] = {
    "m": {"m": 1.0, "km": 1e3, "dm": 0.1, "cm": 0.01, "mm": 1e-3, "um": 1e-6, "in": 0.0254, "ft": 0.3048, "yd": 0.9144},
    "s": {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12, "min": 60.0, "h": 3600.0},
    "rad": {"rad": 1.0, "mrad": 1e-3, "deg": math.pi / 180, "cycle": 2 * math.pi},
    "hz": {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9},
    "": {"": 1.0, "1": 1.0},
}
# Patterns for the units and prefixes that people spell out, and the symbol of each.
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

_UNKNOWN = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-", "–", "—")  # what people write for no value
_ERROR_CELL = re.compile(r"#[¡¿]?[\w/.]+[!?]|#N/?[ADV]|#{3,}|Err:\d+")  # such as #DIV/0!, in any language
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,3})?")  # 1.5, 1,5 or 15e-1
_GROUPED_NUMBER = re.compile(r"[+-]?\d{1,3}([.,])\d{3}(\1\d{3})*[.,]\d+")  # 1,500.5 or 1.500,5
_GROUPING_SPACE = re.compile(r"(?<=\d)[ '](?=\d{3})")  # as in 1 500 or 1'500
_PERHAPS_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")  # 1,500 or 1.500
_DATE = re.compile(r"(\d{4})[-/](\d\d)[-/](\d\d)(?:[ T](.+))?")  # year, month, day, and perhaps a time of day
_INTEGER = re.compile(r"0|-?[1-9]\d{0,18}")  # with no leading zero, and no more digits than an int64
_INTEGER_AS_FLOAT = re.compile(r"-?(0|[1-9]\d*)([.,]0+|([.,]\d+)?[eE]\+\d+)")  # 3.0 or 3.000e+00, but not 12e4
# Text that a spreadsheet would not leave as it is.
_NOT_TEXT = re.compile(
    r"|[\s=+@'#-].*|.*\s"  # nothing, a formula, or spaces that it would trim
    r"|[\d\s.,%$€()]+(e[+-]?\d+)?"  # a number
    r"|\d+([-/:.]\d+){1,2}([ T][\d:.]+)?( ?[ap]m)?"  # a date or a time in digits
    r"|true|false"
    r"|(\d+[-/ ]?)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-/ ]?\d*",  # a date with a month's name
    re.IGNORECASE | re.DOTALL,
)


def bare(cell: str) -> str:
    """A cell without the spaces and quotes around it."""
    return plain_typography(cell).strip().strip("'\"")


def parse_number(cell: str) -> float | None:
    """A cell's number. A cell that says that its value is unknown gives NaN, and one that is no number gives None.

    The decimal mark is a point or a comma. Where both stand, the first groups the thousands.
    """
    text = bare(cell)
    if text.lower() in _UNKNOWN or _ERROR_CELL.fullmatch(text):
        return math.nan
    if text.lower() in ("inf", "-inf"):
        return float(text)
    text = _GROUPING_SPACE.sub("", text)
    if "," in text and "." in text:
        grouped = _GROUPED_NUMBER.fullmatch(text)
        if not grouped:
            return None
        grouping_mark = grouped[1]
        text = text.replace(grouping_mark, "")
    return float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else None


def holds_finite_number(cell: str) -> bool:
    """Whether a cell is a number that is neither unknown nor infinite."""
    number = parse_number(cell)
    return number is not None and math.isfinite(number)


def ambiguous_mark(cell: str) -> str | None:
    """The mark of a number such as 1,500, which may be a decimal mark or group the thousands. None for other cells."""
    match = _PERHAPS_THOUSANDS.fullmatch(bare(cell))
    return match[1] if match else None


def decimal_mark(cell: str) -> str | None:
    """A number's decimal mark, "." or ",". None if the cell is no number, has no mark, or has an ambiguous one."""
    marks = re.findall("[.,]", cell)
    if not marks or parse_number(cell) is None or ambiguous_mark(cell):
        return None
    return marks[-1]


def parse_date(cell: str) -> float | None:
    """The seconds since 1970 of a date that starts with its year, or None for any other cell."""
    match = _DATE.fullmatch(bare(cell))
    if not match:
        return None
    year, month, day, time_of_day = match.groups(default="00:00")
    iso_date = f"{year}-{month}-{day}T{time_of_day.replace(',', '.')}"
    try:
        return float(seconds(np.array([iso_date]))[0])
    except InputError:
        return None


def parse_label(cell: str) -> int | str:
    """A cell as a whole number, or else as text. It undoes `marked_as_text`, and keeps 007 and 12e4 as names."""
    if cell.startswith("'"):
        return _without_apostrophes(cell)
    text = cell.strip()
    if _INTEGER.fullmatch(text) and -(2**63) <= int(text) < 2**63:  # the range of int64
        return int(text)
    if _INTEGER_AS_FLOAT.fullmatch(text):
        value = float(text.replace(",", "."))
        if value.is_integer() and abs(value) < 2**53:  # up to there, float64 holds every whole number
            return int(value)
    return text


def _without_apostrophes(cell: str) -> str:
    """The text of a cell that starts with an apostrophe, which either marks it as text or opens a pair of quotes."""
    text = cell[1:]
    trimmed = text.rstrip()
    is_quoted = trimmed.endswith("'") and not _NOT_TEXT.fullmatch(trimmed)
    return trimmed[:-1] if is_quoted else text


def marked_as_text(text: str) -> str:
    """Text as a cell. If a spreadsheet would take it for something else, it gets an apostrophe in front."""
    return f"'{text}" if _NOT_TEXT.fullmatch(text) else text


def parse_unit(cell: str) -> str:
    """A unit's symbol in lower case, such as mm for "[millimetres]". Dashes stand for no unit, and give ""."""
    word = bare(cell).lower().lstrip("#").strip("()[] ")
    word = word.removeprefix("in ").strip("-–—=:. ")
    word = re.sub(r"(?<=\w{3})s$", "", word)  # a plural's s, but not that of ms
    for spelled_out, symbol in _SYMBOLS.items():
        word = re.sub(spelled_out, symbol, word)
    return "" if word in _TIME_SCALES else word


def is_unit(symbol: str) -> bool:
    """Whether a symbol is a known unit of a length, a time, an angle or a frequency."""
    return symbol not in UNITS[""] and any(symbol in units for units in UNITS.values())


@dataclass(frozen=True)
class Heading:
    """What the cell above a column says."""

    name: str  # in lower case, with underscores
    unit: str = ""  # its symbol, or empty if none is given
    text: str = field(default="", compare=False)  # as it was typed

    @classmethod
    def parse(cls, cell: str) -> "Heading":
        """The heading in a cell such as "Pos X (mm)", "pos_x_mm", "pos x / mm" or "pos x in mm"."""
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
