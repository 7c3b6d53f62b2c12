"""The pictures of `ctsmc_jax.plot`."""
