"""The built-in waiting laws, a file for each. A law that is imported here can be saved, loaded and
named in a model file.
"""

from ..family import exported
from ..waiting import Waiting
from .exponential import Exponential as Exponential
from .gamma import Gamma as Gamma
from .gompertz import Gompertz as Gompertz
from .log_logistic import LogLogistic as LogLogistic
from .log_normal import LogNormal as LogNormal
from .lomax import Lomax as Lomax
from .mixture import Mixture as Mixture
from .phase_type import PhaseType as PhaseType
from .spline_hazard import SplineHazard as SplineHazard
from .weibull import Weibull as Weibull

LAWS = exported(globals(), Waiting)
