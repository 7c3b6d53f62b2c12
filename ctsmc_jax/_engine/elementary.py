"""`exp`, `expm1` and `log` for the innermost loops, good to a few units in the last place.

In float64 on a CPU, XLA's own take three and five times as long, and they are half of a sweep.
These end in a division, which XLA does not copy into each loop that reads the result.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

# Adding this to a whole number leaves a float64's biased exponent in the low bits.
_BIASED = 2.0**52 + 1023
# log 2 in two parts, of which the first has exact products with whole numbers.
_LOG_2, _LOG_2_REST = 0.6931471803691238, 1.9082149292705877e-10
_BITS_OF_ONE, _BITS_OF_ROOT_HALF = 0x3FF0000000000000, 0x3FE6A09E667F3BCD
# For fewer numbers the gain does not repay the longer compilation.
_FEWEST = 128


def _is_slow_in_xla(x: Array) -> bool:
    return x.size >= _FEWEST and x.dtype == jnp.float64 and jax.default_backend() == "cpu"


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, jnp.int64)


def _float(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, jnp.float64)


def _pade(x: Array) -> tuple[Array, Array, Array]:
    """exp(x) is `power * (even + odd) / (even - odd)`, by the Padé approximant of degree 6."""
    power = lax.round(x * (1 / math.log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
    rest = x - power * _LOG_2 - power * _LOG_2_REST
    square = rest * rest
    even = 1 + square * (5 / 44 + square * (1 / 792 + square * (1 / 665280)))
    odd = rest * (1 / 2 + square * (1 / 66 + square * (1 / 15840)))
    return _float(_bits(power + _BIASED) << 52), even, odd


def _within(x: Array, low: float, high: float) -> Array:
    return lax.select(
        x < low, lax.full_like(x, low), lax.select(x > high, lax.full_like(x, high), x)
    )


@jax.custom_jvp
@jax.jit
def exp(x: Array) -> Array:
    if not _is_slow_in_xla(x):
        return jnp.exp(x)
    power, even, odd = _pade(_within(x, -709, 710))  # exponents of 0 and of infinity
    return (even + odd) * power / (even - odd)


@jax.custom_jvp
@jax.jit
def gone(log_stay: Array) -> Array:
    """`-expm1`, for arguments up to 700."""
    if not _is_slow_in_xla(log_stay):
        return -jnp.expm1(log_stay)
    power, even, odd = _pade(_within(log_stay, -709, 700))
    return ((1 - power) * even - (1 + power) * odd) / (even - odd)


@jax.custom_jvp
@jax.jit
def positive_log(x: Array) -> Array:
    """For positive, finite x: its exponent, and a continued fraction for atanh of what is left."""
    if not _is_slow_in_xla(x):
        return jnp.log(x)
    bits = _bits(x) + (_BITS_OF_ONE - _BITS_OF_ROOT_HALF)
    power = _float((bits >> 52) | 0x433 << 52) - _BIASED
    rest = _float((bits & (1 << 52) - 1) + _BITS_OF_ROOT_HALF)
    ratio = (rest - 1) / (rest + 1)
    square = ratio * ratio
    above = 2 + square * (-46 / 15 + square * (766 / 585 + square * (-10106 / 75075)))
    below = 1 + square * (
        -28 / 15 + square * (14 / 13 + square * (-28 / 143 + square * (7 / 1287)))
    )
    return (ratio * above + power * math.log(2) * below) / below


exp.defjvps(lambda tangent, value, _: tangent * value)
positive_log.defjvps(lambda tangent, _, x: tangent / x)
gone.defjvps(lambda tangent, _, log_stay: -tangent * exp(log_stay))
