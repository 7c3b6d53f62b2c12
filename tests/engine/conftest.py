import jax
import pytest


@pytest.fixture(autouse=True)
def broadcasting():
    """These tests call the engine directly, which the library does only through `lenient`."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield
