"""Numbers as people write them: 1.5, 1,5, 1,234.5, 1 234,5.

Whether a comma is the decimal mark is learnt from the numbers that can be read in only one way.
If none can, the choice is left to the user.
"""

import re
from collections.abc import Iterable

_EXPONENT = r"(?:[eE][-+]?\d+)?"
_SPACERS = " '’"


def _pattern(mark: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}([{grouping}{_SPACERS}])\d{{3}}(?:\1\d{{3}})*)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}", re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {
    ".": str.maketrans("", "", "," + _SPACERS),
    ",": str.maketrans(",", ".", "." + _SPACERS),
}
_LOOKALIKES = str.maketrans(
    "\u2212\u2013\u00a0\u202f\u2009０１２３４５６７８９．，＋－", "--   0123456789.,+-"
)
_PLAIN_DECIMAL = re.compile(r"-?\d+\.\d+", re.ASCII)
_INFINITY = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE | re.ASCII)
_MOST_DIGITS = 19


def parse_number(text: str, mark: str) -> int | float | None:
    """The number that the text spells with this decimal mark, if any."""
    if not text.isascii():
        text = text.translate(_LOOKALIKES)
    if mark == "." and _PLAIN_DECIMAL.fullmatch(text):
        return float(text)
    if not _NUMBER[mark].fullmatch(text):
        return float(text) if _INFINITY.fullmatch(text) else None
    digits = text.translate(_TO_PYTHON[mark])
    # Nanosecond epochs have more digits than a float keeps.
    if digits.isdigit() and len(digits) <= _MOST_DIGITS and int(digits) < 2**63:
        return int(digits)
    return float(digits)


def evident_mark(fields: Iterable[object]) -> tuple[str, str] | None:
    """The first number that is valid with only one decimal mark, after that mark."""
    for field in fields:
        if isinstance(field, str) and ("," in field or "." in field):
            marks = [mark for mark in ".," if parse_number(field, mark) is not None]
            if len(marks) == 1:
                return marks[0], field
    return None


def is_numeral(field: object) -> bool:
    """Whether a field is a number, or spells one with either decimal mark."""
    if isinstance(field, str):
        return any(parse_number(field, mark) is not None for mark in ".,")
    return isinstance(field, (int, float))


def first_ambiguous(fields: Iterable[object], suspects: str) -> int | None:
    """The place of the first number, like 1,234, that holds a suspect mark and reads two ways."""
    for place, field in enumerate(fields):
        suspect = isinstance(field, str) and any(mark in field for mark in suspects)
        if suspect and parse_number(str(field), ".") != parse_number(str(field), ","):
            return place
    return None
