"""The variance, bias and coverage of `monte_carlo` on books of known risk. It rewrites their table in the manual."""

import argparse
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import jaxrisk as risk
from benchmarks import books
from benchmarks.harness import on_all_cores, publish

SCENARIOS = 4096


def cases() -> Iterator[tuple[str, Any, Any, float, tuple[float, float]]]:
    """A name, a loss, its law, the level, and the true VaR and ES."""
    for name, puts in (("the option book", 5.0), ("its hedged form", 14.3)):
        yield name, Partial(books.option_book, puts=puts), books.stocks(), 0.99, books.risks_of_options(puts, 0.99)
    student, weights = risk.MultivariateT(4.0, 0.0, 0.7 * np.eye(10) + 0.3), np.linspace(0.5, 1.5, 10)
    truth = tuple(float(measure(0.999)(student @ weights)) for measure in (risk.VaR, risk.ES))
    yield "a linear book on a t law with df 4", Partial(jnp.dot, weights), student, 0.999, truth
    for factors, names in ((10, books.AWKWARD), (100, [name for name in books.AWKWARD if "beside" in name])):
        for name in names:
            terms, law = books.terms_of(factors, **books.AWKWARD[name]), risk.MultivariateNormal(0.0, np.eye(factors))
            label = name + ", 100 factors" * (factors == 100)
            yield label, Partial(books.kinked_book, terms), law, 0.99, books.risks_of_kinked(terms, 0.99)


@functools.partial(jax.jit, static_argnames="sampling")
def runs(keys: jax.Array, loss: Any, law: Any, level: float, sampling: str) -> jax.Array:
    """Of shape (keys, measures, figures): the value, its error, its interval, and whether it is ok."""

    def one(key: jax.Array) -> jax.Array:
        measures = {"var": risk.VaR(level), "es": risk.ES(level)}
        found = risk.monte_carlo(measures, loss, law, scenarios=SCENARIOS, key=key, sampling=sampling)
        return jnp.array([[each.value, each.stderr, *each.interval(), each.ok] for each in found.values()])

    return jax.lax.map(one, keys)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=2000, help="another number only prints")
    count = parser.parse_args().runs
    jax.config.update("jax_enable_x64", True)
    keys, rows = jax.random.split(jax.random.key(0), count), []
    for name, loss, law, level, (var, es) in cases():
        samplings, truth = ("auto", "plain", "sobol"), np.array([var, es])
        found = on_all_cores(lambda i: np.asarray(runs(keys, loss, law, level, samplings[i])), 3)  # noqa: B023
        errors = [((each[..., 0] - truth) ** 2).mean(0) for each in found]
        exact = 1e-12 * es**2
        gains = [f"{plain / own:,.1f}" if own > exact else "exact" for own, plain in zip(*errors[:2], strict=True)]
        bias = (found[0][..., 0].mean(0) - truth) / np.sqrt(errors[0] + exact)
        covered = [((each[..., 2] <= truth + 1e-9) & (truth - 1e-9 <= each[..., 3])).mean(0) for each in found]
        rows.append(
            [name, level, *gains, " / ".join(f"{part:.2f}" for part in bias)]
            + [" / ".join(f"{100 * part:.1f}" for part in pair) for pair in covered]
            + [f"{100 * (1 - found[0][..., 4].min(1).mean()):.1f}"]
        )
    header = ["book", "level", "gain, VaR", "gain, ES", "bias", "covered: auto", "plain", "sobol", "not ok"]
    publish("monte-carlo.md", "gains", header, rows, count == 2000)


if __name__ == "__main__":
    main()
