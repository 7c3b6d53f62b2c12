"""The likelihood-ratio test of one fit against another that contains it."""

from typing import NamedTuple

from .._data.digest import same_data
from .._errors import DataError, ModelError
from .._fit.result import Fit

# How far the larger model may fall short through the error of its mesh and its search.
_SHORTFALL = 0.01


class LikelihoodRatio(NamedTuple):
    """A likelihood-ratio test of two nested fits.

    Attributes:
        statistic: Twice the gain in log-likelihood.
        df: Its degrees of freedom.
        p_value: The chi-squared tail.
        warning: Why that tail may mislead; otherwise empty.
    """

    statistic: float
    df: int
    p_value: float
    warning: str


def likelihood_ratio_test(smaller: Fit, larger: Fit) -> LikelihoodRatio:
    """Test a model against one that contains it, such as a Markov chain against Weibull stays.

    The two may come in either order. That one is nested in the other is the caller's to know.

    Args:
        smaller: The fit of the model that is a special case of the other.
        larger: The other fit, to the same data.

    Returns:
        The `.statistic`, its `.df` and `.p_value`, and a `.warning` if that may mislead.

    Example:
        >>> model = ct.Model(ct.Chain.from_generator([[0, 1], [2, 0]]))
        >>> seen = ct.Data([0, 0.5, 2, 3], [0, 1, 0, 0], exact=[0, 1, 1, 0], watched=True)
        >>> ct.likelihood_ratio_test(ct.fit(model, seen, tied=["rate"]), ct.fit(model, seen)).df
        1
    """
    for each in (smaller, larger):
        if not isinstance(each, Fit):
            raise ModelError(f"the test takes two results of fit, not a {type(each).__name__}")
        if each._penalised:
            raise ModelError("a penalised fit is no maximum of the likelihood; fit without penalty")
    if not same_data(smaller._digest, larger._digest):
        raise DataError(
            "the two fits are of different data: their times, readings, exact rows or weights "
            "differ; fit both models to the same Data"
        )
    smaller, larger = sorted((smaller, larger), key=lambda fit: fit.n_parameters)
    df = larger.n_parameters - smaller.n_parameters
    if df == 0:
        raise ModelError(
            f"both fits have {larger.n_parameters} parameters, so neither contains the other; "
            "compare their aic"
        )
    gain = larger.log_likelihood - smaller.log_likelihood
    if gain < -_SHORTFALL:
        raise ModelError(
            f"the model with more parameters fits worse, by {-gain:.3g} in log-likelihood. Either "
            "it does not contain the other (compare their aic), or it needs more starts"
        )
    statistic, warning = 2 * max(gain, 0.0), ""
    if not all(
        fit.converged and "not identified" not in fit._notes.values() for fit in (smaller, larger)
    ):
        warning = (
            "a fit has not converged, or has parameters that are not identified, so the "
            "chi-squared law is only a guide; see the fits' messages"
        )
    from scipy import special

    return LikelihoodRatio(float(statistic), df, float(special.chdtrc(df, statistic)), warning)
