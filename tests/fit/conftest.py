import pytest

import ctsmc_jax as ct

from .examples import START, noisy_data


@pytest.fixture(scope="session")
def data():
    return noisy_data()


@pytest.fixture(scope="session")
def fitted(data):
    return ct.fit(START, data)
