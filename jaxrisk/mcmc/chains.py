"""The result of a sampler."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.extras import require
from jaxrisk.core.pytree import Module
from jaxrisk.core.types import PyTree
from jaxrisk.mcmc import diagnostics
from jaxrisk.reporting.status import Check, Status
from jaxrisk.reporting.tables import Table, Tabulated

if TYPE_CHECKING:
    import pandas as pd


class Chains(Tabulated, Module):
    """Draws after warm-up, with diagnostics that are computed when asked for.

    Args:
        draws: shaped like the initial state, with (chains, draws) leading in each leaf.
        acceptance: each chain's share of accepted moves, of shape (chains,).

    Returns:
        The chains, which print as a table. Each diagnostic is shaped like the state of one chain. Under `vmap` the
        batch leads in the draws, the acceptance and the diagnostics.

    >>> import jax, jax.numpy as jnp, jaxrisk as risk
    >>> chains = risk.metropolis(lambda x: -jnp.sum(x**2) / 2, jnp.zeros((4, 2)), key=jax.random.key(0))
    >>> chains.draws.shape, chains.rhat.shape, bool(chains.ok)
    ((4, 2000, 2), (2,), True)

    Reference:
        Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), Rank-normalization, folding, and localization: an
            improved R-hat for assessing convergence of MCMC.
    """

    def __init__(self, draws: PyTree, acceptance: Array) -> None:
        self.draws = draws
        self.acceptance = acceptance

    @property
    def rhat(self) -> PyTree:
        """Rank-normalised split R-hat: near 1 if the chains agree."""
        return _map_over_leaves(self, lambda x: diagnostics.rhat_and_ess(x)[0])

    @property
    def ess(self) -> PyTree:
        """The bulk effective sample size, over all chains."""
        return _map_over_leaves(self, lambda x: diagnostics.rhat_and_ess(x)[1])

    @property
    def tail_ess(self) -> PyTree:
        """The effective sample size of the 5% and 95% quantiles."""
        return _map_over_leaves(self, diagnostics.tail_ess)

    @property
    def mcse(self) -> PyTree:
        """The Monte Carlo error of the posterior mean."""
        return _map_over_leaves(self, diagnostics.mean_error)

    @property
    def running_mean(self) -> PyTree:
        """Each chain's mean up to each draw, shaped like `draws`."""
        axis = self.acceptance.ndim
        return jax.tree.map(
            lambda leaf: jnp.cumsum(_as_float(leaf), axis) / jnp.cumsum(jnp.ones_like(_as_float(leaf)), axis),
            self.draws,
        )

    @property
    def ok(self) -> Array:
        """Whether every parameter has R-hat ≤ 1.05 and a bulk ESS ≥ 100."""
        return jnp.logical_and(*diagnostics.convergence(_stacked(self)))

    @property
    def reason(self) -> str:
        """Why `ok` is False; empty if it is not."""
        rhat, ess = map(np.asarray, diagnostics.rhat_and_ess(_stacked(self)))
        if np.isnan(rhat).any():
            return "a chain started at zero density, or a parameter never moved"
        faults = []
        if rhat.max() > diagnostics.LARGEST_RHAT:
            faults.append(f"R-hat reaches {rhat.max():.3f}")
        if ess.min() < diagnostics.SMALLEST_ESS:
            faults.append(f"the effective sample size falls to {ess.min():.0f}")
        return f"the chains did not converge: {' and '.join(faults)}; raise warmup and draws" if faults else ""

    def _figures(self) -> tuple[list[str], dict[str, np.ndarray]]:
        """The summary table: a label for each number in the state, led by its index in any batch; and the columns."""
        batch = self.acceptance.shape[:-1]
        x = _stacked(self)
        names = [
            f"{name}{list(index) or ''}"
            for name, leaf in _by_name(self.draws).items()
            for index in np.ndindex(leaf.shape[len(batch) + 2 :])
        ]
        pooled = np.asarray(x).reshape(*x.shape[:-2], -1)
        rhat, ess = diagnostics.rhat_and_ess(x)
        low, high = np.quantile(pooled, [0.025, 0.975], -1)
        figures = {
            "mean": pooled.mean(-1),
            "sd": pooled.std(-1, ddof=1),
            "2.5%": low,
            "97.5%": high,
            "ess": ess,
            "rhat": rhat,
        }
        labels = [", ".join([*map(str, index), name]) for index in np.ndindex(batch) for name in names]
        return labels, {name: np.ravel(figure) for name, figure in figures.items()}

    def _table(self) -> Table:
        names, figures = self._figures()
        chains = self.acceptance.shape[-1]
        figures |= {"ess": figures["ess"].round(), "rhat": np.array([f"{rhat:.3f}" for rhat in figures["rhat"]])}
        draws = jax.tree.leaves(self.draws)[0].shape[self.acceptance.ndim]
        title = f"{chains:,} chains of {draws:,} draws, {np.mean(np.asarray(self.acceptance)):.0%} accepted"
        rows = list(zip(names, *(figure.tolist() for figure in figures.values()), strict=True))
        reason = self.reason
        notes = [f"Failed: {reason}."] if reason else []
        return Table(["parameter", *figures], rows, title, notes)

    def _shown(self) -> dict[str, np.ndarray]:
        """What an estimate prints of its posterior: the means of the parameters that are single numbers."""
        leaves = _by_name(self.draws).items()
        return {name: np.mean(leaf, (-2, -1)) for name, leaf in leaves if leaf.ndim == self.acceptance.ndim + 1}

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each number in the state: its mean, `sd`, central 95% interval, `ess` and `rhat`."""
        names, figures = self._figures()
        return require("pandas", "data").DataFrame(figures, names)

    def to_arviz(self) -> Any:
        """The draws as the posterior group of an ArviZ object; a bare array is named "x"."""
        arviz = require("arviz", None)
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=named_draws(self))
        return arviz.from_dict({"posterior": named_draws(self)})


def _as_float(leaf: Array) -> Array:
    return leaf.astype(jnp.result_type(float, leaf))


def _by_name(draws: PyTree) -> dict[str, np.ndarray]:
    leaves = jax.tree.flatten_with_path(draws)[0]
    return {jax.tree_util.keystr(path, simple=True, separator=".") or "x": np.asarray(leaf) for path, leaf in leaves}


def named_draws(chains: Chains) -> dict[str, np.ndarray]:
    """The parts of one posterior's draws, by name."""
    if chains.acceptance.ndim > 1:
        raise ValueError("these chains hold several posteriors; pick one with jax.tree.map(lambda a: a[i], chains)")
    return _by_name(chains.draws)


def _map_over_leaves(chains: Chains, fn: Callable[[Array], Array]) -> PyTree:
    """`fn` of each leaf of the state, with the chains and the draws on its last two axes."""
    axis = chains.acceptance.ndim - 1
    return jax.tree.map(lambda leaf: fn(jnp.moveaxis(_as_float(leaf), (axis, axis + 1), (-2, -1))), chains.draws)


def _stacked(chains: Chains) -> Array:
    """All draws as (..., parameters, chains, draws)."""
    batch = chains.acceptance.shape[:-1]
    flattened = _map_over_leaves(chains, lambda x: x.reshape(*batch, -1, *x.shape[-2:]))
    return jnp.concatenate(jax.tree.leaves(flattened), axis=-3)


def convergence_checks(chains: Chains) -> list[Check]:
    agree, enough = diagnostics.convergence(_stacked(chains))
    return [(agree, Status.CHAINS_DISAGREE), (enough, Status.FEW_EFFECTIVE_DRAWS)]
