"""`monte_carlo`: the risk of any book under a joint law.

`scenarios.py` draws and revalues, from the mixture of `proposal.py` if `pilot.py` has chosen one. `run.py` does that in
chunks, and `weighing.py` turns the losses and their weights into estimates.
"""

import functools
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.compilation.jit import tuned_jit
from jaxrisk.core.contexts import inside_transformation
from jaxrisk.core.pytree import as_pytree_callable, cast, float_dtype, replace
from jaxrisk.core.types import Number
from jaxrisk.core.user_code.watching import one_call
from jaxrisk.data.inputs import as_count, as_key
from jaxrisk.data.level import loosen_levels
from jaxrisk.laws.joint.joint import JointLaw, over_batch
from jaxrisk.laws.joint.noise import Noise
from jaxrisk.measures.measure import Measure
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.reporting.named import OneOrNamed, checked_each, each, parts_of
from jaxrisk.reporting.status import Status, first_failure, nan_if_failed
from jaxrisk.results.estimate import Estimate
from jaxrisk.results.report import Metadata, labelled, with_metadata
from jaxrisk.sampling.run import estimates_of, plan_for, revalue, streamed, with_positions
from jaxrisk.sampling.scenarios import Book, Layout, ScenarioKernel

_NAMES = {"plain": "plain sampling", "sobol": "Sobol points", "importance": "importance sampling on Sobol points"}


def _kernel_of(
    measures: OneOrNamed[Measure], loss: Callable[[Array], Number], law: JointLaw, key: Array, layout: Layout
) -> ScenarioKernel:
    return ScenarioKernel(Book(loss, cast(law).noise()), Stream.from_key(key), layout, measures)


# A small pilot takes seconds to optimise, and milliseconds to run without that.
_steered = tuned_jit(
    _kernel_of,
    ("layout",),
    work=lambda measures, loss, law, key, layout: max(layout.pilot, law.factors) * law.factors // 32,
)


@functools.partial(tuned_jit, static_argnames=("layout", "lanes"))
def _at_once(
    measures: OneOrNamed[Measure],
    loss: Callable[[Array], Number],
    law: JointLaw,
    key: Array,
    layout: Layout,
    lanes: int,
) -> OneOrNamed[Estimate]:
    """The whole run as one program, for use under a transformation."""

    def of_law(law: JointLaw) -> OneOrNamed[Estimate]:
        kernel = _kernel_of(measures, loss, law, key, layout)
        noise = kernel.book.noise
        assert isinstance(noise, Noise)
        status = first_failure((jnp.isfinite(noise.root).all() & jnp.isfinite(noise.loc).all(), Status.BAD_JOINT_LAW))
        estimates = estimates_of(measures, revalue(kernel, lanes), layout, with_positions(kernel), lanes)
        return each(lambda estimate: nan_if_failed(estimate, status), estimates)

    return over_batch(of_law, law)


def _checked_measure(measure: object) -> Measure:
    if not isinstance(measure, Measure):
        raise TypeError(f"measure must be a measure such as VaR(0.99), or a dict of them; got {measure!r}")
    return loosen_levels(measure)


def monte_carlo(
    measure: Measure | Mapping[str, Measure],
    loss: Callable[[Array], Number],
    law: JointLaw,
    *,
    scenarios: int = 4096,
    key: Array,
    sampling: str = "auto",
    devices: Sequence[jax.Device] | None = None,
    chunk: int | None = None,
    memory: float | None = None,
    progress: bool | None = None,
) -> OneOrNamed[Estimate]:
    """The measure of loss(X) for X from a joint law, from scenarios with the weights wᵢ = p(xᵢ)/q(xᵢ).

    q is the law p itself, unless a pilot run has steered it to the tail: with the gradients of `loss`, or by the
    cross-entropy method where the loss moves in jumps, as a credit book's does. `grad` gives the value's derivative in
    the law's parameters and in whatever `loss` reads. It is taken scenario by scenario, so it misses the movement of a
    jump, such as a digital option's. Scenarios cannot show that a measure is infinite.

    Args:
        measure: a `Measure`, or a dict of them, which share the scenarios.
        loss: maps one scenario, of shape (factors,), to a number that is positive for a loss, in `jax.numpy`; or to
            a vector of such numbers, one for each position, which add up to the book's.
        law: a `MultivariateNormal`, `MultivariateT` or `Copula`. The laws of a batch share their random numbers.
        scenarios: the most revaluations, those of a pilot included; at least 100.
        key: a JAX random key. The scenarios do not depend on the devices or the chunk.
        sampling: "plain" for independent draws; "sobol" for scrambled Sobol points; or "importance" for such points
            steered to the tail, which needs 512 scenarios. "auto" is "importance" from 2,048 scenarios, else "sobol".
        devices: by default all, on every host. Under `jit`, `vmap` or `grad` it runs in the caller's program.
        chunk: the scenarios that a device revalues at once. Lower it for a book with far more positions than factors.
        memory: a budget in bytes for the chunks on each device.
        progress: whether to show a bar, or in a log a line each minute. By default long runs do, on a terminal.

    Returns:
        An `Estimate` with the shape of the law's batch, positive for a loss; or a dict of them. `stderr` is its Monte
        Carlo error, and has no derivative. `tail_ess` is the effective number of the scenarios that raise the value.
        `ok` is False if their weights have degenerated, and `note` says if they are too few. With positions, the
        estimate of a homogeneous measure at one level has their `contributions`: an `Estimate` with a last axis over
        the positions, which takes a second revaluation of the scenarios, and has no derivative.

    >>> import jax, jax.numpy as jnp, jaxrisk as risk
    >>> law = risk.MultivariateNormal(0.0, [[4.0, 1.0], [1.0, 3.0]])
    >>> estimate = risk.monte_carlo(risk.ES(0.99), jnp.sum, law, key=jax.random.key(0))
    >>> print(f"{estimate.value:.1f} {risk.ES(0.99)(law @ [1.0, 1.0]):.1f}", bool(estimate.stderr < 0.005))
    8.0 8.0 True

    Reference:
        Glasserman, Heidelberger and Shahabuddin (2000), Variance reduction techniques for estimating value-at-risk.
        Owen and Zhou (2000), Safe and effective importance sampling.
    """
    measures = checked_each(_checked_measure, measure, "measure")
    book = as_pytree_callable(loss, "loss")
    if not isinstance(law, JointLaw):
        raise TypeError(
            f"law must be a MultivariateNormal, MultivariateT or Copula, with its parameters; got {law!r}. "
            "For a single factor use Copula([law], [[1.0]])"
        )
    layout = Layout.of(sampling, as_count(scenarios, "scenarios", minimum=100, maximum=2**40))
    key = as_key(key, "monte_carlo")
    if layout.pilot:
        for each_measure in parts_of(measures):
            each_measure.check_weighted()
    plan = plan_for(layout, law.factors, float_dtype(law), devices, chunk, memory)

    def stream(law: JointLaw) -> OneOrNamed[Estimate]:
        kernel = _steered(measures, book, law, key, layout=layout)
        return streamed(measures, kernel, plan, progress)

    if inside_transformation():
        estimates = _at_once(measures, book, law, key, layout=layout, lanes=plan.lanes)
    else:
        with one_call():
            estimates = _one_by_one(stream, law)
    title = f"Monte Carlo by {_NAMES[layout.sampling]}, {layout.scenarios:,} scenarios"
    as_given = checked_each(lambda given: given, measure, "measure")  # `measures` has had its levels loosened
    return labelled(each(lambda estimate: _with_titled_parts(estimate, title), estimates), as_given, Metadata(title))


def _with_titled_parts(estimate: Estimate, title: str) -> Estimate:
    if "contributions" not in vars(estimate):
        return estimate
    return replace(estimate, contributions=with_metadata(estimate.contributions, Metadata(f"Contributions, {title}")))


def _one_by_one(fn: Callable[[JointLaw], OneOrNamed[Estimate]], law: JointLaw) -> OneOrNamed[Estimate]:
    """`fn` of each law in a batch, in a loop on the host."""
    if not law.batch_shape:
        return fn(law)
    whole = law.with_batch_shape(law.batch_shape)
    rows = [jax.tree.map(lambda leaf, i=i: leaf[i], whole) for i in range(law.batch_shape[0])]
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *(_one_by_one(fn, row) for row in rows))
