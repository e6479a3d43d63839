"""The scenarios near a sample's quantile, whose mean derivative stands for the quantile's own.

The mean is a local linear regression with a Gaussian kernel, in the gap between each scenario's loss and the quantile.

Reference:
    Silverman (1986), Density Estimation for Statistics and Data Analysis.
    Fan and Gijbels (1996), Local Polynomial Modelling and Its Applications.
"""

import jax.numpy as jnp
from jax import Array


def silverman_bandwidth(mean_absolute_deviation: Array, count: int | Array) -> Array:
    """Silverman's rule, with 1.25 mean absolute deviations for the standard deviation."""
    return 1.06 * 1.25 * mean_absolute_deviation * count**-0.2


def usual_bandwidth(losses: Array) -> Array:
    return silverman_bandwidth(jnp.abs(losses - losses.mean()).mean(), len(losses))


def shares_near(gaps: Array, mass: Array, bandwidth: Array) -> tuple[Array, Array]:
    """The weights of a local linear fit at a gap of zero, and whether they do reproduce that gap."""
    z = jnp.where(gaps == 0, 0, jnp.clip(gaps / bandwidth, -30, 30))
    kernel = mass * jnp.exp(-z * z / 2)
    kernel /= kernel.sum()
    centred = z - (kernel * z).sum()
    variance = (kernel * centred**2).sum()
    slope = jnp.where(variance > 1e-12, (kernel * z).sum() / jnp.where(variance > 1e-12, variance, 1), 0)
    shares = kernel * (1 - slope * centred)
    # A narrow kernel about an interpolated quantile holds no scenario.
    fits = jnp.abs((shares * gaps).sum()) <= 1e-5 * jnp.abs(gaps).mean()
    return jnp.where(fits, shares, 0), fits
