"""The base class of every fit."""

from collections.abc import Callable, Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.types import AnyArray
from jaxrisk.reporting.named import OneOrNamed
from jaxrisk.reporting.tables import Table
from jaxrisk.results.estimate import Estimate
from jaxrisk.results.report import Figures, Report


class Fit(Report):
    """What `fit` returns: of a family, a regression, a joint law, or a model of volatility or of factors.

    The parameters θ maximise the log likelihood Σ log f(xᵢ; θ), unless they were fitted by moments. Their covariance is
    the inverse of the observed information, or the sandwich. A fit that has failed is NaN, and `reason` says why.

    Returns:
        A pytree, which prints as a table. `params` and `stderr` are dicts with the same keys. Their entries have the
        shape of the sample's columns, as have `loglik`, `n` and `ok`. `covariance` adds two axes, in the order of
        `params`.

    >>> import jaxrisk as risk
    >>> fit = risk.fit(risk.Exponential, [1.0, 2.0, 3.0, 2.0])
    >>> print(isinstance(fit, risk.Fit), f"{fit.params['rate']:.2f} ± {fit.stderr['rate']:.2f}")
    True 0.50 ± 0.25

    Reference:
        van der Vaart (1998), Asymptotic Statistics.
    """

    params: dict[str, Array]
    stderr: dict[str, Array]
    covariance: Array
    loglik: Array
    n: Array

    def estimate(
        self, measure: Callable[..., Array] | Mapping[str, Callable[..., Array]], *, interval: str = "best"
    ) -> OneOrNamed[Estimate]:
        """A measure of the fitted law, with its standard error and interval; for a volatility model, of the next day.

        Args:
            measure: a measure or any function of the law, or a dict of them.
            interval: "rstar", "profile" or "delta"; "best" is the first of them that applies.
        """
        raise NotImplementedError

    def interval(
        self, confidence: float = 0.95, *, interval: str = "best", method: str = "best"
    ) -> dict[str, tuple[Array, Array]]:
        """Each parameter's interval (low, high), by name.

        Args:
            confidence: the probability with which each should hold the truth.
            interval: "best", "rstar", "profile" or "delta", as in `estimate`. With a likelihood method, an end that the
                data cannot bound is that of the parameter's range.
            method: another name for `interval`.
        """
        if "best" not in (interval, method) and interval != method:
            raise TypeError(f"interval={interval!r} and method={method!r} name the same choice; pass only one")
        return self._intervals(confidence, method if interval == "best" else interval)

    def _intervals(self, confidence: float, method: str) -> dict[str, tuple[Array, Array]]:
        raise NotImplementedError

    @property
    def _estimated(self) -> list[str]:
        """The parameters that were not fixed."""
        raise NotImplementedError

    @property
    def parameter_count(self) -> int:
        """How many parameters were estimated."""
        return len(self._estimated)

    @property
    def is_maximum(self) -> bool:
        """Whether `loglik` is the maximum of a likelihood, which it is not with weights or by moments."""
        return True

    @property
    def aic(self) -> Array:
        """2k − 2·loglik, with k estimated parameters. Lower is better."""
        return 2 * (self.parameter_count - self.loglik)

    @property
    def bic(self) -> Array:
        """k·log(n) − 2·loglik. Lower is better."""
        loglik = self.loglik
        return self.parameter_count * jnp.log(self.n.astype(loglik.dtype)) - 2 * loglik

    def _further(self) -> Mapping[str, AnyArray]:
        """Other figures to show after the parameters."""
        return {}

    def _entries(self) -> tuple[Mapping[str, AnyArray], Mapping[str, AnyArray]]:
        """The values and the standard errors of the scalar parameters, by the names that are shown."""
        return self.params, self.stderr

    def _figures(self) -> Figures:
        params, stderr = self._entries()
        errors = {f"{name}_stderr": stderr[name] for name in params if name in stderr}
        criteria = {name: getattr(self, name) for name in ("n", "loglik", "aic", "bic")}
        return {**params, **errors, **self._further(), **criteria}

    def _table(self) -> Table:
        title = self._metadata.method or "Fit"
        if np.ndim(self.n):
            return self._table_of_columns(title)
        return self._table_of_parameters(title)

    def _table_of_columns(self, title: str) -> Table:
        """For the fits of several samples: a row for each sample."""
        params, stderr = self._entries()
        figures: Figures = {}
        for name in self._estimated:
            figures[name] = params[name]
            figures[f"± {name}"] = stderr[name]
        figures.update(self._further())
        figures["n"] = self.n
        for name, criterion in (("loglik", self.loglik), ("AIC", self.aic)):
            figures[name] = np.where(self.ok, np.char.mod("%.2f", np.asarray(criterion)), "-")
        figures["ok"] = self.ok
        header, rows = self._rows(figures)
        header = ["±" if name[0] == "±" else name for name in header]
        return Table(header, rows, title=title, notes=self._remarks())

    def _table_of_parameters(self, title: str) -> Table:
        """For the fit of one sample: a row for each parameter."""
        params, stderr = self._entries()
        estimated = self._estimated
        rows = [
            [name, float(value), float(stderr[name]) if name in estimated else "fixed"]
            for name, value in params.items()
        ]
        summary = [f"{name.replace('_', ' ')} {float(figure):.5g}" for name, figure in self._further().items()]
        if not np.isnan(loglik := self.loglik):
            summary += [f"log likelihood {loglik:.3f}", f"AIC {self.aic:.2f}", f"BIC {self.bic:.2f}"]
        title += f", {int(self.n):,} losses" + "".join(f" of {name}" for name in self._metadata.columns or ())
        notes = self._remarks()
        if self.ok and summary:
            notes.insert(0, ", ".join(summary))
        return Table(["parameter", "value", "stderr"], rows, title=title, notes=notes)
