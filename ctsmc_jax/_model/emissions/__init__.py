"""The built-in emissions, a file for each. An emission that is imported here can be saved, loaded
and named in a model file.
"""

from typing import Any

from ..family import exported
from ..labels import Label
from .base import Emission as Emission
from .categorical import Categorical as Categorical
from .given import Given as Given
from .independent import Independent as Independent
from .normal import Normal as Normal
from .observed import Observed as Observed
from .poisson import Poisson as Poisson

EMISSIONS = exported(globals(), Emission)


def levels_of(emission: Emission, states: tuple[Label, ...]) -> tuple[Any, ...] | None:
    """The values that a discrete emission's positions stand for; None if it takes plain numbers."""
    return emission._levels(states)
