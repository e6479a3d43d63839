"""Books of fixed cash flows."""

import math
from typing import TYPE_CHECKING, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.pytree import Module, cast, is_traced, replace
from jaxrisk.core.types import Data, Number
from jaxrisk.data.constraints import NON_NEGATIVE, POSITIVE, checked
from jaxrisk.data.inputs import as_count, as_floats, warn
from jaxrisk.data.labels import as_series, is_pandas

if TYPE_CHECKING:
    import pandas as pd


class ZeroBonds(Module):
    """Cash flows `face` due in `years`, worth Σ face·exp(−rate·years). A negative face is a short position.

    Args:
        face: the amounts, of shape (flows,).
        years: the times until they are due, of shape (flows,); not negative.
        tenors: the rising maturities of the rates, in years. A flow's rate is interpolated linearly between them, and
            held flat beyond. By default each flow has its own rate.

    Returns:
        A book whose `value` can go to `Revalued`.

    >>> import jaxrisk as risk
    >>> book = risk.ZeroBonds(face=[300, 300, 400], years=[26 / 250, 152 / 250, 402 / 250])
    >>> print(f"{book.value([0.0511, 0.0525, 0.0603]):.3f}")
    952.021

    Reference:
        McNeil, Frey and Embrechts (2015), Quantitative Risk Management: Concepts, Techniques and Tools.
    """

    def __init__(self, face: Data, years: Data, *, tenors: Data | None = None) -> None:
        self.face = jnp.atleast_1d(checked(face, "face"))
        self.years = jnp.atleast_1d(checked(years, "years", NON_NEGATIVE))
        self.tenors = None if tenors is None else jnp.atleast_1d(checked(tenors, "tenors", POSITIVE))
        if self.face.ndim != 1 or self.face.shape != self.years.shape:
            raise ValueError(
                f"face and years must be vectors of one length, got {self.face.shape} and {self.years.shape}"
            )
        if self.tenors is not None and not is_traced(self.tenors) and np.any(np.diff(self.tenors) <= 0):
            raise ValueError("tenors must rise")

    @classmethod
    def from_coupon_bonds(cls, face: Data, coupon: Data, years: Data, *, tenors: Data, frequency: int = 2) -> Self:
        """The cash flows of bonds that pay the yearly rate `coupon` in `frequency` parts, back from maturity.

        Args:
            face: each bond's principal, negative if short. It broadcasts with `coupon` and `years` to (bonds,).
            coupon: a decimal, such as 0.05.
            years: the times to maturity; positive.
            tenors: the rising maturities of the rates, in years.
            frequency: the payments in a year.
        """
        frequency = as_count(frequency, "frequency", maximum=10_000)
        terms = (checked(face, "face"), checked(coupon, "coupon"), checked(years, "years", POSITIVE))
        flows = []
        for principal, rate, maturity in zip(*np.broadcast_arrays(*map(np.atleast_1d, terms)), strict=True):
            payments = max(math.ceil(maturity * frequency - 1e-5), 1)  # rounding must not add a coupon today
            for k in range(payments):
                is_last = k == 0  # it repays the principal too
                flows.append((principal * (rate / frequency + is_last), maturity - k / frequency))
        amounts, times = np.transpose(flows)
        return cls(amounts, times, tenors=tenors)

    def aged(self, years: Number) -> Self:
        """The book this much later. A flow that has fallen due counts as cash.

        Args:
            years: a single number, such as 1 / 250 for a day; not negative.
        """
        return replace(self, years=jnp.maximum(self.years - checked(years, "years", NON_NEGATIVE, scalar=True), 0))

    def value(self, rates: Data) -> "Array | pd.Series":
        """The present value, from continuously compounded rates as decimals on the last axis.

        Args:
            rates: of shape (..., flows), or (..., tenors) if the book has tenors.

        Returns:
            The values, of shape (...). A DataFrame of rates by day gives a Series.
        """
        curve = jnp.asarray(as_floats(rates, "rates"))
        book = cast(self, curve.dtype)
        count = len(book.face if book.tenors is None else book.tenors)
        if curve.shape[-1:] != (count,):
            raise ValueError(
                f"rates must have {count} entries on its last axis, got shape {curve.shape}; "
                "pass tenors= to interpolate a curve"
            )
        warn_of_percent(rates)
        if book.tenors is not None:
            # Interpolation is linear in the rates, so one matrix serves every curve.
            loadings = jnp.stack(
                [jnp.interp(book.years, book.tenors, unit) for unit in jnp.eye(count, dtype=curve.dtype)]
            )
            curve = jnp.matmul(curve, loadings, precision="highest")
        face = jnp.broadcast_to(book.face, curve.shape)
        years = jnp.broadcast_to(book.years, curve.shape)
        total = (face * jnp.exp(-curve * years)).sum(-1)
        if is_pandas(rates) and rates.ndim == 2 and not is_traced(total):
            return as_series(total, rates.index)
        return total


def warn_of_percent(rates: Data) -> None:
    if not is_traced(rates) and np.mean(np.asarray(as_floats(rates, "rates")) > 1) > 0.5:
        warn("most rates are above 100%; they must be decimals, such as 0.05 for 5%")
