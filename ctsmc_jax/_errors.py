"""The errors that the library raises. Each message names the thing, the cause and the remedy."""


class ModelError(ValueError):
    """A model, or an argument that describes one, is not valid."""


class DataError(ValueError):
    """The data are not valid, or cannot have come from the model."""


class AccuracyError(RuntimeError):
    """The tolerance cannot be met within the library's limits."""
