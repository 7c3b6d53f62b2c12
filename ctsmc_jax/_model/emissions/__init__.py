"""The built-in emissions, a file for each. An emission that is imported here can be saved, loaded
and named in a model file.
"""

from typing import Any

from ..family import exported
from ..labels import Label
from .base import Emission as Emission
from .beta import Beta as Beta
from .binomial import Binomial as Binomial
from .categorical import Categorical as Categorical
from .gamma import GammaEmission
from .given import Given as Given
from .independent import Independent as Independent
from .log_normal import LogNormalEmission
from .multivariate_normal import MultivariateNormal as MultivariateNormal
from .negative_binomial import NegativeBinomial as NegativeBinomial
from .normal import Normal as Normal
from .observed import Observed as Observed
from .poisson import Poisson as Poisson
from .student_t import StudentT as StudentT
from .von_mises import VonMises as VonMises

# Two laws of stay have these names too, so the classes have longer ones.
Gamma, LogNormal = GammaEmission, LogNormalEmission
del GammaEmission, LogNormalEmission

EMISSIONS = exported(globals(), Emission)


def levels_of(emission: Emission, states: tuple[Label, ...]) -> tuple[Any, ...] | None:
    """The values that a discrete emission's positions stand for; None if it takes plain numbers."""
    return emission._levels(states)
