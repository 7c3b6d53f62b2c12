"""The errors that the library raises. Each message names the thing, the cause and the remedy."""

import sys
import warnings


class ModelError(ValueError):
    """A model, or an argument that describes one, is not valid."""


class DataError(ValueError):
    """The data are not valid, or cannot have come from the model."""


class AccuracyError(RuntimeError):
    """The tolerance cannot be met within the library's limits."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the user's own call."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
