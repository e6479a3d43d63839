"""A figure that rests on several fits, such as capital from counts and sizes."""

import functools
from collections.abc import Callable, Mapping

from jax import Array
from jax.tree_util import Partial

from jaxrisk.compilation.jit import tuned_jit
from jaxrisk.core.pytree import cast
from jaxrisk.execution.mapping import over_leading
from jaxrisk.fitting.family_fit import FamilyFit, covariate_names, part_of, without_coordinates
from jaxrisk.fitting.record_fit import At, named_values
from jaxrisk.inference.intervals.likelihood_interval import chosen_interval
from jaxrisk.inference.plugged import measures_of_family
from jaxrisk.inference.product import Part, product_of
from jaxrisk.laws.law import Law
from jaxrisk.measures.measure import Measure, as_function_of_law
from jaxrisk.reporting.named import OneOrNamed, each, parts_of
from jaxrisk.results.estimate import Estimates
from jaxrisk.results.report import Metadata, labelled, metadata_of


def _of_models(fn: Callable[..., Array], to_laws: list[Callable[..., Law]], models: list[object]) -> Array:
    """The user's function of laws, as a function of the fits' models."""
    laws = [to_law(model) for to_law, model in zip(to_laws, models, strict=True)]
    return fn(*laws)


@functools.partial(tuned_jit, static_argnames=("interval",))
def _estimates(parts: list[Part], functions: OneOrNamed[Callable[..., Array]], interval: str) -> Estimates:
    def of_column(parts: list[Part]) -> Estimates:
        fit, surface, model_at = product_of(cast(parts), with_surface=interval != "delta")
        measures = cast(functions, fit.vector.dtype)
        estimates = measures_of_family(measures, model_at, fit, surface, errors=True, interval=interval)
        return each(without_coordinates, estimates)

    return over_leading(of_column, parts[0].fit.status.shape, parts)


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
    shapes = {fit.loglik.shape for fit in fits}
    if len(shapes) > 1:
        raise ValueError(f"the fits must have the same shape of columns, got {' and '.join(map(str, sorted(shapes)))}")
    functions = as_function_of_law(fn)
    if len(fits) > 1 and any(isinstance(function, Measure) for function in parts_of(functions)):
        raise TypeError("a measure takes one law; pass a function such as `lambda n, x: VaR(0.99)(Compound(n, x))`")
    names = dict.fromkeys(name for fit in fits for name in covariate_names(fit))
    covariates = named_values(at, tuple(names))
    parts, to_laws = zip(*(part_of(fit, covariates) for fit in fits), strict=True)
    by_moments = any(part.surface is None for part in parts)
    method = chosen_interval(interval, no_profile="a fit by moments" if by_moments else "", no_rstar="several fits")
    of_models = each(lambda function: Partial(_of_models, function, list(to_laws)), functions)
    estimates = _estimates(list(parts), of_models, method)
    title = " and ".join(metadata_of(fit).method or "a fit" for fit in fits)
    columns = metadata_of(fits[0]).columns if fits[0].loglik.ndim else None
    return labelled(estimates, functions, Metadata(f"From {title}", columns=columns))
