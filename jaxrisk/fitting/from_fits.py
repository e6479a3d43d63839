"""A figure that rests on several fits, such as capital from counts and sizes."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

from jax import Array
from jax.tree_util import Partial

from jaxrisk.compilation.jit import tuned_jit
from jaxrisk.core.lanes import over_leading
from jaxrisk.core.pytree import cast
from jaxrisk.fitting.family_fit import FamilyFit, covariate_names, part_of, without_coordinates
from jaxrisk.fitting.record_fit import At, named_values
from jaxrisk.inference.intervals.likelihood_interval import chosen_interval
from jaxrisk.inference.plugged import measures_of_family
from jaxrisk.inference.product import Part, product_of
from jaxrisk.measures.measure import Measure, as_function_of_law
from jaxrisk.reporting.named import each, parts_of
from jaxrisk.results.estimate import Estimates
from jaxrisk.results.report import Metadata, labelled, metadata_of


def _of_models(fn: Callable[..., Array], to_laws: list[Any], models: list[Any]) -> Array:
    return fn(*(to_law(model) for to_law, model in zip(to_laws, models, strict=True)))


@functools.partial(tuned_jit, static_argnames=("interval",))
def _estimates(parts: list[Part], functions: Any, interval: str) -> Any:
    def one(parts: list[Part]) -> Any:
        fit, surface, model_at = product_of(cast(parts), interval != "delta")
        found = measures_of_family(cast(functions, fit.vector.dtype), model_at, fit, surface, True, interval)
        return each(without_coordinates, found)

    return over_leading(one, parts[0].fit.status.shape, parts)


def from_fits(
    fn: Callable[..., Array] | Mapping[str, Callable[..., Array]],
    *fits: FamilyFit,
    at: At = None,
    interval: str = "best",
) -> Estimates:
    """A function of the laws of independent fits, with the uncertainty of them all.

    Their log likelihoods add up. The standard error is the delta method's, √Σ Cᵢ·covarianceᵢ·Cᵢᵀ. A fit with
    `truncated_below` passes the law of all losses, so counts of the recorded ones need scaling up (docs/totals.md).

    Args:
        fn: takes one law for each fit, and gives a figure in `jax.numpy`; or a dict of such functions.
        *fits: from `fit`, each of a family and of other data, all with the same shape of columns.
        at: the value of each covariate of any of them, by name.
        interval: "profile", which is the "best" unless a fit is by moments; or "delta".

    Returns:
        An `Estimate` with the columns' shape, and then that of the figure; or a dict of them.

    >>> import jaxrisk as risk
    >>> counts, sizes = risk.fit(risk.Poisson, [3, 5, 4]), risk.fit(risk.Exponential, [1.0, 4.0, 2.0, 1.0])
    >>> premium = risk.from_fits(lambda n, x: risk.Compound(n, x).mean(), counts, sizes, interval="delta")
    >>> print(f"{premium.value:.1f} ± {premium.stderr:.1f}")
    8.0 ± 4.6

    Reference:
        Klugman, Panjer and Willmot (2019), Loss Models: From Data to Decisions.
    """
    if not fits or not all(isinstance(fit, FamilyFit) for fit in fits):
        raise TypeError("after the function, pass each result of fit(family, sample), and not its law or an estimate")
    if len({id(fit) for fit in fits}) < len(fits):
        raise ValueError("the fits must be independent; pass each once, and use its law as often as you need")
    if len(shapes := {fit.loglik.shape for fit in fits}) > 1:
        raise ValueError(f"the fits must have the same shape of columns, got {' and '.join(map(str, sorted(shapes)))}")
    functions = as_function_of_law(fn)
    if len(fits) > 1 and any(isinstance(function, Measure) for function in parts_of(functions)):
        raise TypeError("a measure takes one law; pass a function such as `lambda n, x: VaR(0.99)(Compound(n, x))`")
    values = named_values(at, tuple(dict.fromkeys(name for fit in fits for name in covariate_names(fit))))
    parts, to_laws = zip(*(part_of(fit, values) for fit in fits), strict=True)
    by_moments = any(part.surface is None for part in parts)
    method = chosen_interval(interval, "a fit by moments" * by_moments, "several fits")
    found = _estimates(list(parts), each(lambda one: Partial(_of_models, one, list(to_laws)), functions), method)
    captions = [metadata_of(fit) for fit in fits]
    title = " and ".join(metadata.method or "a fit" for metadata in captions)
    columns = captions[0].columns if fits[0].loglik.ndim else None
    return labelled(found, functions, Metadata(f"From {title}", columns=columns))
