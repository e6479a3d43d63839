"""Traces of Markov chains."""

from typing import TYPE_CHECKING

from jaxrisk.core.pytree import replace
from jaxrisk.data.inputs import one_of
from jaxrisk.mcmc.chains import Chains, named_draws
from jaxrisk.plots.axes import axes_or_new, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def traces(
    chains: Chains, name: str | None = None, *, index: int = 0, running_mean: bool = False, ax: "Axes | None" = None
) -> "Axes":
    """One parameter's draws, or their running mean, with a line for each of the first ten chains.

    Args:
        chains: those of one posterior.
        name: a part of the state; by default the first.
        index: an entry of that part, counted row by row.
        running_mean: True draws each chain's mean up to each draw.
        ax: the matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    >>> import jax.numpy as jnp, jaxrisk as risk
    >>> len(risk.plots.traces(risk.Chains(jnp.zeros((4, 100, 2)), jnp.ones(4)), index=1).lines)
    4

    Reference:
        docs/mcmc.md.
    """
    by_name = named_draws(replace(chains, draws=chains.running_mean) if running_mean else chains)
    name = next(iter(by_name)) if name is None else one_of(name, "name", by_name)
    draws = by_name[name].reshape(*by_name[name].shape[:2], -1)
    ax = axes_or_new(ax)
    ax.plot(draws[:10, :, one_of(index, "index", range(draws.shape[2]))].T, linewidth=0.7, alpha=0.85)
    label = plain(name)
    if running_mean:
        label = f"running mean of {label}"
    if draws.shape[2] > 1:
        label += f"[{index}]"
    ax.set(xlabel="draw", ylabel=label)
    return ax
