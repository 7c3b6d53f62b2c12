"""Messages for the person at the terminal."""

import sys


class UsageError(ValueError):
    """A command's arguments do not go together."""


def printable(text: str) -> str:
    """Text with the control codes that a label may hold spelled out, so no terminal obeys them."""
    return "".join(c if c.isprintable() or c in "\n\t" else repr(c)[1:-1] for c in text)


def tell(message: str) -> None:
    """Write to standard error, which leaves standard output to the result."""
    print(printable(message), file=sys.stderr)
