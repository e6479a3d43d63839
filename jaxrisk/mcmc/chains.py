"""The result of a sampler."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.extras import require
from jaxrisk.core.pytree import Module
from jaxrisk.mcmc import diagnostics


class Chains(Module):
    """Draws after warm-up, with diagnostics that are computed when asked for.

    `draws` is shaped like the initial state, with (chains, draws) leading in each leaf, and `acceptance` is (chains,).
    Each diagnostic is shaped like the state of one chain. Under `vmap` the batch leads in all of them.

    >>> import jax, jax.numpy as jnp, jaxrisk as risk
    >>> chains = risk.metropolis(lambda x: -jnp.sum(x**2) / 2, jnp.zeros((4, 2)), key=jax.random.key(0))
    >>> chains.draws.shape, chains.rhat.shape, bool(chains.ok)
    ((4, 2000, 2), (2,), True)
    """

    def __init__(self, draws: Any, acceptance: Array) -> None:
        self.draws, self.acceptance = draws, acceptance

    def _diagnose(self, fn: Callable[[Array], Array]) -> Any:
        axis = self.acceptance.ndim - 1
        return jax.tree.map(lambda leaf: fn(jnp.moveaxis(_as_float(leaf), (axis, axis + 1), (-2, -1))), self.draws)

    def _stacked(self) -> Array:
        """All draws as (..., parameters, chains, draws)."""
        batch = self.acceptance.shape[:-1]
        return jnp.concatenate(jax.tree.leaves(self._diagnose(lambda x: x.reshape(*batch, -1, *x.shape[-2:]))), axis=-3)

    @property
    def rhat(self) -> Any:
        """Rank-normalised split R-hat: near 1 if the chains agree."""
        return self._diagnose(lambda x: diagnostics.rhat_and_ess(x)[0])

    @property
    def ess(self) -> Any:
        """The bulk effective sample size, over all chains."""
        return self._diagnose(lambda x: diagnostics.rhat_and_ess(x)[1])

    @property
    def tail_ess(self) -> Any:
        """The effective sample size of the 5% and 95% quantiles."""
        return self._diagnose(diagnostics.tail_ess)

    @property
    def mcse(self) -> Any:
        """The Monte Carlo error of the posterior mean."""
        return self._diagnose(diagnostics.mean_error)

    @property
    def running_mean(self) -> Any:
        """Each chain's mean up to each draw, shaped like `draws`."""
        axis = self.acceptance.ndim
        return jax.tree.map(
            lambda leaf: jnp.cumsum(_as_float(leaf), axis) / jnp.cumsum(jnp.ones_like(_as_float(leaf)), axis),
            self.draws,
        )

    @property
    def ok(self) -> Array:
        """Whether every parameter has R-hat ≤ 1.05 and a bulk ESS ≥ 100."""
        return jnp.logical_and(*diagnostics.convergence(self._stacked()))

    @property
    def reason(self) -> str:
        """Why `ok` is False; empty if it is not."""
        rhat, ess = map(np.asarray, diagnostics.rhat_and_ess(self._stacked()))
        if np.isnan(rhat).any():
            return "a chain started at zero density, or a parameter never moved"
        faults = [f"R-hat reaches {rhat.max():.3f}"] * bool(rhat.max() > diagnostics.LARGEST_RHAT)
        faults += [f"the effective sample size falls to {ess.min():.0f}"] * bool(ess.min() < diagnostics.SMALLEST_ESS)
        return f"the chains did not converge: {' and '.join(faults)}; raise warmup and draws" if faults else ""

    def _named(self) -> dict[str, np.ndarray]:
        if self.acceptance.ndim > 1:
            raise ValueError("these chains hold several posteriors; pick one with jax.tree.map(lambda a: a[i], chains)")
        return {
            jax.tree_util.keystr(path, simple=True, separator=".") or "x": np.asarray(leaf)
            for path, leaf in jax.tree.flatten_with_path(self.draws)[0]
        }

    def to_arviz(self) -> Any:
        """The draws as the posterior group of an ArviZ object; a bare array is named "x"."""
        arviz = require("arviz", None)
        return (
            arviz.from_dict(posterior=self._named())
            if arviz.__version__.startswith("0.")
            else arviz.from_dict({"posterior": self._named()})
        )


def _as_float(leaf: Array) -> Array:
    return leaf.astype(jnp.result_type(float, leaf))
