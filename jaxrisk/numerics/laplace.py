"""Laplace transforms of functions on the unit interval, and their inversion, by the FFT with exponential tilting.

Tilting by e^(−θy) damps what the FFT would wrap around from beyond one. It magnifies rounding as much, so a result
is read well before the middle.

Reference:
    Grübel and Hermesmeier (1999), Computation of compound distributions I: aliasing errors and exponential tilting.
"""

import dataclasses
import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.core.platform import materialise

OVERSAMPLING = 4  # grid points to the shortest wave that is kept
_SPLINE = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]])  # six times its pieces, by power


@dataclasses.dataclass(frozen=True)
class Contour:
    """The transform is held at s = tilt + 2πik, for k below a quarter of the `points`."""

    points: int
    dtype: np.dtype
    is_smooth: bool  # whether the function has no jump but at zero

    @property
    def is_double(self) -> bool:
        return np.dtype(self.dtype).itemsize == 8

    @property
    def tilt(self) -> float:
        return 18.0 if self.is_double else 10.0

    @property
    def damping(self) -> float:
        """The share of the function at y + 1 that wraps around to y."""
        return math.exp(-self.tilt)

    @property
    def reach(self) -> float:
        """How far a result may be read."""
        return 0.5 if self.is_double else 0.25

    @functools.cached_property
    def _s(self) -> np.ndarray:
        return self.tilt + 2j * np.pi * np.arange(self.points // OVERSAMPLING)

    def _taper(self, band: float = 1.0) -> np.ndarray:
        """A low-pass filter for the inversion.

        It leaves a smooth function as it is, to the sixth order. For any other it is a Gaussian blur, which cannot
        ripple at a jump.
        """
        shares = self._s / (2j * np.pi * band * len(self._s))
        exponents = 30 * (shares.real**6 if self.is_smooth else shares**2)
        return np.exp(-np.where(exponents.real < 60, exponents, 60))

    def _complex(self, values: np.ndarray) -> np.ndarray:
        return values.astype(np.result_type(self.dtype, np.complex64))

    @property
    def s(self) -> np.ndarray:
        return self._complex(self._s)

    def of_pulse(self, end: float) -> np.ndarray:
        """s times the transform of the function that is one up to `end`, and then zero."""
        return self._complex(-np.expm1(-self._s * end))

    def _in_cells(self, places: Array, weights: Array) -> tuple[Array, Array, Array]:
        """Each place's cell of the grid, how far into that it lies, and its weight."""
        cells = jnp.floor(lax.stop_gradient(places) * self.points)
        return cells.astype(jnp.int32), places * self.points - cells, weights

    def transform(self, places: Array, weights: Array) -> tuple[Array, Array]:
        """Σ weights·e^(−s·places), for places in [0, 0.9]; and Σ weights, with the same rounding.

        A cubic B-spline spreads each weight on four points of the grid. After the FFT, the transform of the spline is
        divided out.
        """
        # A cell and the place within it must come from the same rounding.
        first, t, weights = materialise(self._in_cells, places, weights)
        a, b, c, d = (_SPLINE[power].astype(self.dtype)[None] for power in range(4))
        shares = a + t[:, None] * (b + t[:, None] * (c + t[:, None] * d))
        rows = jnp.zeros((self.points, 4), self.dtype).at[first].add(weights[:, None] * shares, mode="drop")
        grid = functools.reduce(jnp.add, (jnp.pad(rows[: self.points - i, i], (i, 0)) for i in range(4)))
        tilted = grid * np.exp(-self.tilt * np.arange(self.points) / self.points).astype(self.dtype)
        half = self._s / (2 * self.points)
        deconvolution = np.exp(2 * half) * (half / np.sinh(half)) ** 4 / 6  # the grid starts one step before zero
        return jnp.fft.rfft(tilted)[: len(self._s)] * self._complex(deconvolution), grid.sum() / 6

    def table(self, transform: Array) -> Array:
        """The function with this transform, at the grid's points within reach."""
        count = round(self.points * self.reach)
        tilted = jnp.fft.irfft(transform * self._complex(self._taper()), self.points)[:count]
        return tilted * (self.points * np.exp(self.tilt * np.arange(count) / self.points)).astype(self.dtype)

    def reader(self, places: np.ndarray, band: float = 1.0) -> np.ndarray:
        """Rows whose product with a transform has, as the real part of its sum, the function at each place.

        `band` is the share of the frequencies that is used.
        """
        doubled = np.where(self._s.imag > 0, 2, 1)  # each positive frequency stands for its negative too
        return self._complex(self._taper(band) * doubled * np.exp(places[..., None] * self._s))
