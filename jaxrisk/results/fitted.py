"""What the fits of a family and of a volatility model share."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.tables import Table
from jaxrisk.results.report import Report


class Fitted(Report):
    """It has `params` and `stderr` by name, and the `loglik` of `n` observations. Each has the columns' shape."""

    params: dict[str, Array]
    stderr: dict[str, Array]
    loglik: Array
    n: Array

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
        return self.parameter_count * jnp.log(self.n.astype(self.loglik.dtype)) - 2 * self.loglik

    def _further(self) -> dict[str, Any]:
        """What to show after the parameters."""
        return {}

    def _entries(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Each single parameter's value and error, by the name that is shown."""
        return self.params, self.stderr

    def _figures(self) -> dict[str, Any]:
        params, stderr = self._entries()
        return (
            params
            | {f"{name}_stderr": stderr[name] for name in params if name in stderr}
            | self._further()
            | {name: getattr(self, name) for name in ("n", "loglik", "aic", "bic")}
        )

    def _table(self) -> Table:
        title, (params, stderr), estimated = self._caption.method or "Fit", self._entries(), self._estimated
        if np.ndim(self.loglik):
            pairs = [{name: params[name], f"± {name}": stderr[name]} for name in estimated]
            figures = {name: figure for pair in pairs for name, figure in pair.items()} | self._further()
            criteria: dict[str, Any] = {"loglik": self.loglik, "AIC": self.aic}
            criteria = {
                name: np.where(self.ok, np.char.mod("%.2f", np.asarray(f)), "-") for name, f in criteria.items()
            }
            header, rows = self._rows(figures | {"n": self.n} | criteria | {"ok": self.ok})
            return Table(["±" if name[0] == "±" else name for name in header], rows, title, self._remarks())
        rows = [
            [name, float(value), float(stderr[name]) if name in estimated else "fixed"]
            for name, value in params.items()
        ]
        summary = [f"{name.replace('_', ' ')} {float(figure):.5g}" for name, figure in self._further().items()]
        summary += [f"log likelihood {self.loglik:.3f}", f"AIC {self.aic:.2f}", f"BIC {self.bic:.2f}"]
        title += f", {int(self.n):,} losses" + "".join(f" of {name}" for name in self._caption.columns or ())
        return Table(
            ["parameter", "value", "stderr"], rows, title, [", ".join(summary)] * bool(self.ok) + self._remarks()
        )
