"""The law of a sum of loss/ES ratios over exceedances, if the forecasts are right. It depends on the forecasts alone.

Beyond VaR a loss is taken to be generalised Pareto with the mean excess ES − VaR. Its shape is the gap 1 − VaR/ES, that
of the one power tail with this ratio of ES to VaR, but at most the 1/3 of Student's t with three degrees of freedom.
A thinner tail than that has its ES close to its VaR, and then the shape hardly matters.

The sum is compound binomial. Its law comes from the discrete Fourier transform of one day's, on a grid, raised to the
number of days; see Embrechts and Frei (2009), Panjer recursion versus FFT for compound distributions.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.core.pytree import Module

_HEAVIEST_SHAPE = 1 / 3
_GAPS = np.linspace(0, 1, 20) ** 2  # each day is shared between the two of these next to its own


def excess_at(exponential: Array, gap: Array) -> Array:
    """(loss − VaR)/ES under this null, from a standard exponential draw."""
    shape = jnp.clip(gap, 1e-3, _HEAVIEST_SHAPE)
    return gap * (1 / shape - 1) * (jnp.exp(shape * exponential) - 1)


@functools.lru_cache(maxsize=16)
def _transforms(step: float, cells: int, size: int) -> np.ndarray:
    """For each gap, the Fourier transform of one ratio's law on the grid: real parts, then imaginary ones."""
    gap = np.maximum(_GAPS, 1e-12)[:, None]
    shape = np.minimum(gap, _HEAVIEST_SHAPE)
    excess = step * np.arange(-1, cells + 1) - (1 - gap)
    # The second differences of E (ratio − x)⁺ are chances that keep the mean.
    power = np.exp((1 - 1 / shape) * np.log1p(shape * np.maximum(excess, 0) / (gap * (1 - shape))))
    transform = np.fft.rfft(np.diff(gap * power + np.maximum(-excess, 0), 2) / step, size)
    return np.hstack([transform.real, transform.imag])


def _to_the_power(real: Array, imaginary: Array, exponent: Array, bits: int) -> Array:
    """A complex power by repeated squaring. It is written in real numbers, which vectorise."""
    a, b = jnp.ones_like(real), jnp.zeros_like(real)
    for bit in reversed(range(bits)):
        a, b = a * a - b * b, 2 * a * b
        odd = (exponent >> bit) & 1 == 1
        a, b = jnp.where(odd, a * real - b * imaginary, a), jnp.where(odd, a * imaginary + b * real, b)
    return lax.complex(a, b)


class TailNull(Module):
    """For series of up to `days` days. Sums lie on a grid with this `step`, in units of ES, up to `reach`."""

    _static = ("days", "step", "reach")

    def __init__(self, days: int, tail: float, dtype: np.dtype) -> None:
        from scipy.fft import next_fast_len

        expected = days * tail
        self.days = days
        self.step = 1 / 32 if expected < 256 else 1 / 8
        self.reach = math.ceil(expected + 6 * math.sqrt(expected) + 12)
        cells = round(self.reach / self.step) + 2
        self.transforms = _transforms(self.step, cells, 2 * next_fast_len(3 * cells // 4, real=True)).astype(dtype)

    def shares(self, gaps: Array, used: Array) -> Array:
        """How the days divide among the tabled gaps. The mean gap is kept."""
        gaps = jnp.where(used, jnp.clip(gaps, 0, 1), 0)
        steps = len(_GAPS) - 1
        below = jnp.minimum(jnp.floor(jnp.sqrt(gaps) * steps), steps - 1)
        upper = (gaps * steps**2 - below**2) / (2 * below + 1)
        # One scatter adds up both the days and their upper parts.
        sums = jnp.zeros(steps, jnp.result_type(gaps, 1j))
        sums = sums.at[below.astype(jnp.int32)].add(
            lax.complex(used.astype(gaps.dtype), upper), mode="promise_in_bounds"
        )
        return (jnp.pad(sums.real - sums.imag, (0, 1)) + jnp.pad(sums.imag, (1, 0))) / sums.real.sum()

    def chance_of_at_least(self, total: Array, shares: Array, trials: Array, chance: Array) -> Array:
        """P(Σ ratios ≥ total) if each of `trials` days exceeds with this `chance`. It never rises with `total`."""
        real, imaginary = jnp.split(chance * jnp.matmul(shares, self.transforms, precision="highest"), 2)
        transform = _to_the_power(1 - chance + real, imaginary, trials, self.days.bit_length())
        chances = jnp.maximum(jnp.fft.irfft(transform), 0)
        off_grid = jnp.maximum(1 - transform[0].real, 0)
        # A cell's chance is spread over it; but where ES is VaR the sum is a point of the grid, and counts it whole.
        place = jnp.minimum(total, self.reach) / self.step - shares[0] / 2
        beyond = off_grid + (chances * jnp.clip(jnp.arange(len(chances), dtype=total.dtype) + 0.5 - place, 0, 1)).sum()
        far = jnp.minimum(self.reach / total, 1) ** (1 / _HEAVIEST_SHAPE)  # beyond the grid, a power tail
        return jnp.where(total > 0, jnp.minimum(beyond, 1) * far, 1)
