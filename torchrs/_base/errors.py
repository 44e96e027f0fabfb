"""The one exception that bad input raises, and phrases for its messages."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

# Both are design choices.
_LEAST_SIMILARITY = 0.5  # difflib's ratio, for a word to be offered. Lower offers unrelated words, and higher none.
_LONGEST_QUOTE = 200  # characters of another library's message: enough for its cause, and still about one line


class InputError(ValueError):
    """A file, scene or argument cannot be used. The message names the cause and the mend."""

    __module__ = "torchrs"


def nearest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice closest to a misspelt word, or lists them all."""
    choices = list(choices)
    close = difflib.get_close_matches(word.lower(), choices, n=1, cutoff=_LEAST_SIMILARITY)
    return f"Did you mean '{close[0]}'?" if close else f"Choose from {', '.join(choices)}."


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse the argument `name` unless its value is one of `choices`."""
    choices = list(choices)
    if value not in choices:
        raise InputError(f"{name} cannot be {value!r}. {nearest(str(value), choices)}")


@contextmanager
def prefixed_errors(source: object) -> Iterator[None]:
    """Put "source: " before the message of any InputError from the block, so that it names its file."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def one_line(error: BaseException) -> str:
    """Another library's complaint, short enough to quote."""
    lines = str(error).strip().splitlines()
    return lines[0][:_LONGEST_QUOTE] if lines else type(error).__name__
