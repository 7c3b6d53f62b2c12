"""Save models and fits as versioned JSON, and load them without running any code from the file."""

import dataclasses
import os
import typing
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import numpy as np

from ..._arrays import is_traced
from ..._atomic import atomic_path
from ..._errors import ModelError
from ..._fit.result import Fit
from ..._model.model import Model
from . import saved_json
from .saved_models import Reader, Writer
from .saved_values import entries, expect, read_array, read_number, write_array, write_number

FORMAT = "ctsmc-jax"
VERSION = 1


def save(path: str | os.PathLike[str], model_or_fit: Model | Fit) -> None:
    """Write a model or a fit as JSON, exact to the last bit. A failure leaves an old file whole."""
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
        writer = Writer()
        document = {"format": FORMAT, "version": VERSION, "model": writer.model(model)}
        if isinstance(model_or_fit, Fit):
            document["fit"] = _write_fit(model_or_fit)
        content = saved_json.dump(document | ({"table": table} if table else {}))
        # Tree operations can make a model that is not valid. Say so now, and not on loading.
        _read(saved_json.parse(content), writer.classes)
    except ModelError as error:
        raise ModelError(f"cannot save {os.fspath(path)}: {error}") from None
    with atomic_path(path) as temporary:
        temporary.write_bytes(content)


def load(path: str | os.PathLike[str], classes: Iterable[type] = ()) -> Any:
    """The `Model` or `Fit` that `save` wrote, with parameters in JAX's present float type.

    Args:
        path: The file.
        classes: The classes of your own laws and emissions in it, which are matched by name.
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
            saved_json.check_size(size)
            document = saved_json.parse(file.read(size + 1 if size else saved_json.MAX_FILE_BYTES))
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
    if version != VERSION:
        remedy = "upgrade ctsmc-jax" if version > VERSION else "no release wrote that"
        raise ModelError(
            f"it has format version {version}, and this release reads version {VERSION}; {remedy}"
        )
    entries(document, "the file", ("format", "version", "model"), optional=("fit", "table"))
    model = Reader(classes).model(document["model"])
    return _read_fit(document["fit"], model) if "fit" in document else model


def _fit_fields() -> dict[str, dataclasses.Field]:
    """The fields beside the model, by their names in a file."""
    return {f.name.lstrip("_"): f for f in dataclasses.fields(Fit) if f.name != "model"}


def _write_fit(fit: Fit) -> dict[str, Any]:
    return {key: _write_field(getattr(fit, f.name), f.type) for key, f in _fit_fields().items()}


def _read_fit(saved: Any, model: Model) -> Fit:
    fields = _fit_fields()
    required = [key for key, field in fields.items() if field.default is dataclasses.MISSING]
    entries(saved, "fit", required, optional=fields)
    values = {fields[k].name: _read_field(v, fields[k].type, f"fit.{k}") for k, v in saved.items()}
    fit = Fit(model=model, **values)
    _check_sizes(fit)
    return fit


def _write_field(value: Any, kind: Any) -> Any:
    if typing.get_origin(kind) is tuple:
        return [_write_field(item, typing.get_args(kind)[0]) for item in value]
    if typing.get_origin(kind) is dict:
        return {key: _write_field(item, typing.get_args(kind)[1]) for key, item in value.items()}
    if kind is float:
        return write_number(float(value))
    return kind(value) if kind in (bool, int, str) else write_array(np.asarray(value))


def _read_field(saved: Any, kind: Any, where: str) -> Any:
    if typing.get_origin(kind) is tuple:
        inner = typing.get_args(kind)[0]
        return tuple(_read_field(item, inner, where) for item in expect(saved, list, where))
    if typing.get_origin(kind) is dict:
        inner = typing.get_args(kind)[1]
        return {
            k: _read_field(item, inner, where) for k, item in expect(saved, dict, where).items()
        }
    if kind is float:
        return read_number(saved, where)
    return expect(saved, kind, where) if kind in (bool, int, str) else read_array(saved, where)


def _check_sizes(fit: Fit) -> None:
    count = len(fit.names)
    for key, field in _fit_fields().items():
        value = getattr(fit, field.name)
        if not isinstance(value, np.ndarray):
            continue
        axes = getattr(field.type, "dim_str", "").split()
        fits = (
            size == count for axis, size in zip(axes, value.shape, strict=False) if axis == "free"
        )
        if value.ndim != len(axes) or not all(fits):
            raise ModelError(f"fit.{key} has the shape {value.shape}, but there are {count} names")
