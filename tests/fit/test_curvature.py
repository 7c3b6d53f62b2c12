"""A Hessian from a rough loss, amended by a better one."""

import numpy as np
from numpy.testing import assert_allclose

from ctsmc_jax._fit.optimise.curvature import measure, remeasured
from ctsmc_jax._fit.optimise.descent import Point

ROUGH, UNITS, THETA = np.diag([0.1, 5, 40]), np.array([2, 1, 0.5]), np.zeros(3)


def quadratic(hessian):
    return lambda theta: Point(theta, theta @ hessian @ theta / 2, hessian @ theta, 0)


def amended(hessian):
    rough = measure(quadratic(ROUGH), quadratic(ROUGH)(THETA), UNITS, careful=True)
    return remeasured(rough, quadratic(hessian), THETA, np.array([True, False, False]))


def test_a_doubtful_direction_is_measured_again():
    better = ROUGH + np.array([[0.01, 0.05, -0.1], [0.05, 0, 0], [-0.1, 0, 0]])
    assert_allclose(amended(better).inverse(), np.linalg.inv(better), 1e-5)


def test_a_large_change_puts_all_in_doubt():
    assert amended(ROUGH + np.diag([0.1, 0, 0])) is None
