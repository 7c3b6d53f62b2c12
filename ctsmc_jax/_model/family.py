"""What laws and emissions share: each declares its parameters, and the library asks it.

A built-in family marks each field with `declare`. Checking, fitting, saving and the model file read
those declarations, so none of them lists the families. Methods with a leading underscore are for
the library, and have defaults that serve a user's own class.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, ClassVar, Literal, NamedTuple, Self, TypeVar

import equinox as eqx

from .._errors import ModelError
from .display import call_text, public_name
from .labels import Label
from .values import convert_number_fields, parameter, setting

Support = Literal[
    "real",
    "positive",
    "non-negative",
    "probability",
    "simplex",
    "generator",
    "covariance",
    "parts",
    "fixed",
]
Module = TypeVar("Module", bound=eqx.Module)


class Declared(NamedTuple):
    """One field of a built-in family.

    Attributes:
        support: The values that it takes. The last axis of a "simplex" sums to 1, a "generator"
            holds the rates between phases, the last two axes of a "covariance" are a positive
            definite matrix, and "parts" are other laws or emissions. What is "fixed" is static:
            plain numbers, which are no parameter.
        ndim: The numbers of axes that it may have.
        start: The value at which a fit from the data begins: for a shape, where the law is about
            exponential. None if the field sets the scale, which the data then give.
        time_power: Its unit as a power of time: 1 for a scale, -1 for a rate.
        role: "shape", "sd" or "scale", by which a fit recognises a law that has degenerated.
            A "log scale" is the log of a time, and a "tail scale" is a scale at small shapes only.
        source: The field of the shape that goes with any of these three scales.
        gauges: The fields whose size is the natural unit of a real parameter.
        name: As the summary prints it, if that is not the field's name.
    """

    support: Support
    ndim: tuple[int, ...] = (0,)
    start: float | None = None
    time_power: int = 0
    role: str = ""
    source: str | None = None
    gauges: tuple[str, ...] = ()
    name: str | None = None


def declare(support: Support, **details: Any) -> Any:
    """A field of a built-in family, with the attributes of `Declared`."""
    return eqx.field(static=support == "fixed", metadata={"declared": Declared(support, **details)})


class Family(eqx.Module):
    """A law or an emission."""

    # The methods that define the distribution, and those that a built-in family knows in closed
    # form. A user's subclass that replaces one of the first gets the general form of the second.
    _defining: ClassVar[tuple[str, ...]] = ()
    _shortcuts: ClassVar[tuple[str, ...]] = ()
    # Its name under `ctsmc_jax`, if that is not the class's; and the first format that saves it.
    _public_name: ClassVar[str]
    _format_version: ClassVar[int] = 1
    # In messages, what a position in a list of its parameters stands for.
    _entry: ClassVar[str] = "state"

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)

        def owners(name: str) -> list[type]:
            return [base for base in cls.__mro__ if name in vars(base)]

        if all(is_built_in(owner) for name in cls._defining for owner in owners(name)[:1]):
            return
        for name in cls._shortcuts:
            found = [owner for owner in owners(name) if is_built_in(owner)]
            if len(found) > 1 and found[0] is owners(name)[0]:
                setattr(cls, name, vars(found[-1])[name])

    def __check_init__(self) -> None:
        convert_number_fields(self)

    def __repr__(self) -> str:
        return call_text(self)

    @classmethod
    def _from_fields(cls, **fields: Any) -> Self:
        """Made by the constructor, with its checks."""
        return cls(**fields)

    def _assign(self, **values: Any) -> None:
        """In a constructor: check numbers against their declarations, and keep them as arrays."""
        for field, value in values.items():
            declared = declarations(type(self))[field]
            name = f"{public_name(built_in_base(type(self)))}'s {field}"
            if declared.support == "fixed":
                setattr(self, field, setting(value, name, declared.ndim))
            else:
                setattr(
                    self,
                    field,
                    parameter(value, name, declared.support, declared.ndim, self._entry),
                )

    def _axis_labels(self, states: tuple[Label, ...]) -> tuple[Sequence[Any], ...]:
        """What the leading axes of its parameters stand for. Other axes are numbered."""
        return ()


def is_built_in(kind: type) -> bool:
    return kind.__module__.startswith(f"{__package__}.")


def built_in_base(kind: type) -> Any:
    """The class itself, or the nearest one that a user's class inherits from."""
    return next(base for base in kind.__mro__ if is_built_in(base))


@functools.cache
def declarations(kind: type) -> dict[str, Declared]:
    """The declared fields of a family, or those that a user's class inherits."""
    fields = dataclasses.fields(built_in_base(kind))
    return {f.name: f.metadata["declared"] for f in fields if "declared" in f.metadata}


def exported(names: dict[str, Any], base: type) -> dict[str, Any]:
    """The families of one kind among a package's names."""
    kinds = {name: kind for name, kind in names.items() if isinstance(kind, type)}
    return {name: k for name, k in kinds.items() if issubclass(k, base) and k is not base}


def replace(module: Module, **fields: Any) -> Module:
    """A copy with other fields. No constructor runs, so nothing is checked or converted."""
    copy = object.__new__(type(module))
    for field in dataclasses.fields(module):
        object.__setattr__(copy, field.name, fields.get(field.name, getattr(module, field.name)))
    return copy


def require(value: Any, kind: type[Module], name: str, wanted: str) -> Module:
    if isinstance(value, kind):
        return value
    found = f"the class {value.__name__}" if isinstance(value, type) else f"{value!r:.80}"
    raise ModelError(f"{name} must be {wanted}, but is {found}")
