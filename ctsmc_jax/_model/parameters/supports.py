"""The range of a parameter in a fit, which a user's own class may leave to its field's name."""

import numpy as np

from ..._errors import ModelError
from ..family import Declared, Family, declarations
from ..waiting import Waiting

SUPPORTS = ("real", "positive", "probability", "simplex", "fixed")
# Without a declared support, these names decide it for the fields of a user's own class.
_LOCATIONS = ("mu", "mean", "loc", "location", "intercept", "slope", "drift")
_SPREADS = ("sd", "sigma", "scale", "variance", "rate", "shape", "concentration", "df")


def declared_support(known: Declared) -> str:
    return "positive" if known.support == "non-negative" else known.support


def guess_support(family: Family, field: str, values: np.ndarray) -> str:
    """The support of a field that a user's class inherits, or else the one its name implies."""
    if known := declarations(type(family)).get(field):
        return declared_support(known)
    if isinstance(family, Waiting):
        positive = field not in _LOCATIONS and not field.startswith("log_") and "." not in field
    else:
        positive = field in _SPREADS
    return "positive" if positive and np.all(values > 0) else "real"


def check_support(name: str, support: str, values: np.ndarray) -> None:
    if support not in SUPPORTS:
        raise ModelError(f"{name} declares the support {support!r}; use one of {SUPPORTS}")
    valid = np.isfinite(values).all() or support == "fixed"
    if support in ("positive", "probability", "simplex"):
        valid &= np.all(values >= 0) and (support != "probability" or np.all(values < 1))
    if support == "simplex":
        valid &= np.ndim(values) > 0 and np.allclose(values.sum(-1), 1)
    if not valid:
        raise ModelError(f"{name} is {values}, outside its support {support!r}; start it inside")
