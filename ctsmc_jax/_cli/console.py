"""Messages for the person at the terminal."""

import os
import shlex
import subprocess
import sys


class UsageError(ValueError):
    """A command's arguments do not go together."""


def printable(text: str) -> str:
    """Text with the control codes that a label may hold spelled out, so no terminal obeys them."""
    return "".join(c if c.isprintable() or c in "\n\t" else repr(c)[1:-1] for c in text)


def shell_word(text: str) -> str:
    """Text as one word of a command that the user may paste."""
    return subprocess.list2cmdline([text]) if os.name == "nt" else shlex.quote(text)


def tell(message: str) -> None:
    """Write to standard error, which leaves standard output to the result."""
    print(printable(message), file=sys.stderr)
