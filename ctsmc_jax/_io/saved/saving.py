"""Save models and fits as versioned JSON, and load them without running any code from the file."""

import os
from collections.abc import Iterable
from typing import Any

import equinox as eqx

from ..._arrays import is_traced
from ..._atomic import atomic_path
from ..._errors import ModelError
from ..._fit.result import Fit
from ..._model.model import Model
from . import json_text
from .fits import read_fit, write_fit
from .models import ModelReader, ModelWriter
from .values import entries, expect

FORMAT = "ctsmc-jax"
VERSION = 2


def save(path: str | os.PathLike[str], model_or_fit: Model | Fit) -> None:
    """Write a model or a fit as JSON, exact to the last bit. A failure leaves an old file whole.

    Args:
        path: The file, which is replaced if it exists.
        model_or_fit: A `Model` or a `Fit`.

    Example:
        >>> chain = ct.Chain.from_generator([[0, 1], [0, 0]], ["well", "ill"])
        >>> ct.save("model.json", ct.Model(chain))
    """
    save_with_table(path, model_or_fit, {})


def save_with_table(
    path: str | os.PathLike[str], model_or_fit: Model | Fit, table: dict[str, Any]
) -> None:
    """`save`, with the command line's note of where the table is and how it is read."""
    if type(model_or_fit) not in (Model, Fit) or not isinstance(path, str | os.PathLike):
        raise ModelError(
            "save takes a path and then a Model or a Fit, but got "
            f"{type(path).__name__} and {type(model_or_fit).__name__}"
        )
    model = model_or_fit.model if isinstance(model_or_fit, Fit) else model_or_fit
    if is_traced(model):
        raise ModelError("a traced model has no values to save; call save outside jit or grad")
    try:
        writer = ModelWriter()
        saved = writer.model(model)
        # The oldest version that can hold the model, so that the most releases open the file.
        document = {"format": FORMAT, "version": writer.version, "model": saved}
        if isinstance(model_or_fit, Fit):
            document["fit"] = write_fit(model_or_fit)
        content = json_text.dump(document | ({"table": table} if table else {}))
        # Tree operations can make a model that is not valid. Say so now, and not on loading.
        _read(json_text.parse(content), writer.classes)
    except ModelError as error:
        raise ModelError(f"cannot save {os.fspath(path)}: {error}") from None
    with atomic_path(path) as temporary:
        temporary.write_bytes(content)


def load(path: str | os.PathLike[str], classes: Iterable[type] = ()) -> Any:
    """The `Model` or `Fit` that `save` wrote, with parameters in JAX's present float type.

    Args:
        path: The file.
        classes: The classes of your own laws and emissions in it, which are matched by name.

    Returns:
        What was saved.

    Example:
        >>> chain = ct.Chain.from_generator([[0, 1], [0, 0]], ["well", "ill"])
        >>> ct.save("model.json", ct.Model(chain))
        >>> ct.load("model.json").chain.states
        ('well', 'ill')
    """
    return load_with_table(path, classes)[0]


def load_with_table(
    path: str | os.PathLike[str], classes: Iterable[type] = ()
) -> tuple[Model | Fit, Any]:
    """`load`, and the note of `save_with_table`, unchecked."""
    by_name = _by_name(classes)
    with open(os.path.expanduser(path), "rb") as file:
        size = os.fstat(file.fileno()).st_size
        try:
            json_text.check_size(size)
            document = json_text.parse(file.read(size + 1 if size else json_text.MAX_FILE_BYTES))
            return _read(document, by_name), document.get("table", {})
        except ModelError as error:
            raise ModelError(f"cannot load {os.fspath(path)}: {error}") from None


def _by_name(classes: Iterable[type]) -> dict[str, type]:
    by_name: dict[str, type] = {}
    for kind in classes if isinstance(classes, Iterable) else [classes]:
        if not (isinstance(kind, type) and issubclass(kind, eqx.Module)):
            raise ModelError(f"classes holds {kind!r:.80}; give the classes of laws or emissions")
        if by_name.setdefault(kind.__name__, kind) is not kind:
            raise ModelError(f"classes holds two classes named {kind.__name__}; give only one")
    return by_name


def _read(document: Any, classes: dict[str, type]) -> Model | Fit:
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ModelError(f'it lacks "format": "{FORMAT}", so it is not a file that save wrote')
    version = expect(document.get("version"), int, "version")
    if not 1 <= version <= VERSION:
        remedy = "upgrade ctsmc-jax" if version > VERSION else "no release wrote that"
        raise ModelError(
            f"it has format version {version}, and this release reads 1 to {VERSION}; {remedy}"
        )
    entries(document, "the file", ("format", "version", "model"), optional=("fit", "table"))
    model = ModelReader(classes).model(document["model"], version)
    return read_fit(document["fit"], model) if "fit" in document else model
