"""The delta method as an estimate."""

from collections.abc import Callable

from jax import Array

from jaxrisk.core.types import Data, PyTree
from jaxrisk.inference.delta import Propagated, flatten_parameters
from jaxrisk.results.estimate import Estimate, estimate_of, explained
from jaxrisk.results.report import Metadata, with_metadata


def delta_method(fn: Callable[[PyTree], Array], params: PyTree, covariance: Data) -> Estimate:
    """The estimate fn(params), with covariance C·covariance·Cᵀ, where C is the Jacobian of `fn` by autodiff.

    Args:
        fn: maps `params` to an array of any shape S, in `jax.numpy`.
        params: an array or any pytree, a law included, with p numbers in all.
        covariance: of shape (p, p), in the order of `jax.flatten_util.ravel_pytree` (a dict's keys are sorted).

    Returns:
        An `Estimate` whose `value` and `stderr` have shape S, its `gradient` S + (p,) and its `covariance` S + S.

    >>> import jaxrisk as risk
    >>> ratio = risk.delta_method(lambda p: p[0] / p[1], [1.0, 2.0], [[0.04, 0.0], [0.0, 0.09]])
    >>> print(f"{ratio.value:.3f} ± {ratio.stderr:.3f}")
    0.500 ± 0.125

    Reference:
        van der Vaart (1998), Asymptotic Statistics.
    """
    vector, rebuild, matrix = flatten_parameters(params, covariance)
    result = Propagated(lambda v: fn(rebuild(v)), vector, matrix)
    estimate = estimate_of(result.value, result.stderr, gradient=result.gradient, covariance=result.covariance)
    return with_metadata(explained(estimate), Metadata("The delta method"))
