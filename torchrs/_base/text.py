"""Plain text from the bytes that editors, word processors and spreadsheets save."""

import codecs

_TYPOGRAPHY = str.maketrans({"\u00a0": " ", "\u2212": "-", "\u201c": '"', "\u201d": '"'})
_BYTE_ORDER_MARK = "\ufeff"
_DOS_END_OF_FILE = "\x1a"


def decode(raw: bytes) -> str:
    """The text of a file in UTF-8, UTF-16 or UTF-32, without byte-order marks."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = raw.decode("utf-32")
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = raw.decode("utf-16")
    elif b"\0" in raw[:2]:  # an ASCII character in UTF-16 has one zero byte
        text = raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    else:
        # Keys and values are ASCII, so a legacy code page can only garble a comment.
        text = raw.decode("utf-8", errors="replace")
    return text.replace(_BYTE_ORDER_MARK, "").rstrip(_DOS_END_OF_FILE)


def plain_typography(text: str) -> str:
    """The text with a word processor's spaces, quotes and minus signs made plain."""
    return text.translate(_TYPOGRAPHY)
