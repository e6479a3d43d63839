"""The value of a measure at which the likelihood root r, or the modified root r*, reaches a target.

Let ψ(x) be the measure of the law with coordinates x, and x̂ the maximum of the likelihood. The signed root of the
likelihood ratio statistic, r, is about standard normal at the true ψ. Here r has the sign of ψ − ψ(x̂), so the targets
−z and z give the lower and the upper end of an interval. r* = r + log(q/r)/r is normal to third order.
The literature and docs/intervals.md give r and q the opposite sign. Their λ is the nuisance parameter, and ours a
Lagrange multiplier. The search minimises the loss, −log likelihood, so its `minimum` is the `maximum` here.

`numerics.solvers.profile_path` states the constrained problem for an end, and solves it. This module

- gives that search the loss and ψ with their derivatives (`_interval_end`),
- gives it the correction r* − r (`_rstar_shift`), and
- makes the end differentiable by the implicit function theorem, without going through the search (`_implicit_end`).

Reference:
    Barndorff-Nielsen (1986), Inference on full or partial parameters based on the standardized signed log likelihood
    ratio.
    Fraser, Reid and Wu (1999), A simple general formula for tail probabilities for frequentist and Bayesian inference.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.compilation.derivatives import implicit_root, stop_gradient_unless, with_derivative_at
from jaxrisk.compilation.kernels import kernel
from jaxrisk.inference.intervals.surface import LikelihoodSurface
from jaxrisk.laws.law import Law
from jaxrisk.numerics.matrices import bordered, determinant, solve_any
from jaxrisk.numerics.solvers.expansions import derivatives
from jaxrisk.numerics.solvers.profile_path import End, solve_for_end
from jaxrisk.numerics.solvers.sqp_step import KKTSystem, Point, coordinate_scales

MeasureFunction = Callable[[Law], Array]


def values_at(
    surface: LikelihoodSurface, measure: MeasureFunction, targets: Array, modified: bool
) -> tuple[Array, Array]:
    """The measure where r, or r* if `modified`, has these `targets`; and for each, whether r* was in fact used.

    `targets` has the measure's shape and one more axis. Each has a search of its own. A value is ±inf where the data
    cannot bound it, and NaN where the search failed.
    """

    def at_target(entry: Array, target: Array) -> tuple[Array, Array]:
        value, end = _interval_end(*lax.stop_gradient((surface, measure, entry, target)), modified)
        implicit_end = functools.partial(_implicit_end, modified=modified)
        return with_derivative_at(value, implicit_end, end, surface, measure, entry, target), end.corrected

    entries = jnp.arange(targets.size, dtype=jnp.int32) // targets.shape[-1]
    values, corrected = jax.vmap(at_target)(entries, targets.ravel())
    return values.reshape(targets.shape), corrected.reshape(targets.shape)


@functools.partial(kernel, static_argnames=("modified",))
def _interval_end(
    surface: LikelihoodSurface, measure: MeasureFunction, entry: Array, target: Array, modified: bool
) -> tuple[Array, End]:
    """One `entry` of the flattened measure at one target, and where the search for it ended."""
    box = surface.box()
    directions = surface.directions() if modified else None

    def correction(maximum: Point, point: Point, kkt: KKTSystem, root: Array) -> Array:
        # The theory of r* needs a maximum at which the gradient vanishes, so not one on a bound.
        is_interior = ((surface.maximum > box.low) & (surface.maximum < box.high)).all()
        return jnp.where(is_interior, _rstar_shift(maximum, point, kkt.lagrangian_hessian, kkt.normal, root), jnp.nan)

    def evaluate(x: Array) -> Point:
        canonical = () if directions is None else surface.canonical_expansion(x, directions)
        loss_expansion = surface.expansion(x)
        psi_expansion = _psi_expansion(x, surface.law_around(x), measure, entry)
        return Point(x, *loss_expansion, *psi_expansion, canonical=canonical)

    end = solve_for_end(evaluate, surface.maximum, box, target, surface.terms, correction if modified else None)
    if not surface.is_discrete:
        return end.value, end

    # For a law of counts the search has used a smooth stand-in. A measure that moves in steps, as a quantile does, is
    # taken from the law itself at the same point.
    exact = _psi(end.x, surface.law_at, measure, entry)
    smooth = _psi(end.x, surface.law_around(end.x), measure, entry)
    has_steps = (exact != smooth) | (exact == jnp.round(exact))
    return jnp.where(jnp.isfinite(end.value) & has_steps, exact, end.value), end


def _psi(x: Array, law_at: Callable[[Array], Law], measure: MeasureFunction, entry: Array) -> Array:
    return jnp.ravel(measure(law_at(x)))[entry].astype(x.dtype)


def _psi_expansion(
    x: Array, law_at: Callable[[Array], Law], measure: MeasureFunction, entry: Array
) -> tuple[Array, Array, Array]:
    """ψ, its gradient and its Hessian."""
    try:
        return derivatives(_psi, x, law_at, measure, entry)
    except NotImplementedError:
        # A user's cdf may have only one derivative, as JAX's incomplete gamma function has. The Hessian then comes from
        # forward differences of the gradient, made symmetric.
        step = float(jnp.finfo(x.dtype).eps) ** 0.4
        points = x[None] + step * jnp.eye(len(x) + 1, len(x), -1, x.dtype)  # x, then one step along each axis
        values, gradients = jax.vmap(jax.value_and_grad(lambda x: _psi(x, law_at, measure, entry)))(points)
        half_hessian = (gradients[1:] - gradients[:1]) / (2 * step)
        return values[0], gradients[0], half_hessian + half_hessian.T


def _rstar_shift(maximum: Point, point: Point, lagrangian_hessian: Array, normal: Array, root: Array) -> Array:
    """r* − r = log(q/r)/r at a point x of the profile path; NaN where it does not exist.

    q is that of Fraser, Reid and Wu's tangent exponential model. Let φ be that model's canonical parameter
    (`LikelihoodSurface.canonical`), J the Jacobian of φ, and j the observed information. Then

        q = departure/det J(x̂) · √(det j(x̂)/nuisance information),

        departure = −det [[J(x), φ(x) − φ(x̂)], [n, 0]],    nuisance information = −det [[W, n], [n, 0]].

    n is the `normal`, a positive multiple of ∇ψ, and W the Hessian of the Lagrangian. The usual formula needs ψ to be a
    parameter, and the others to be the nuisance parameters. Bordering by n restricts a determinant to the directions in
    which ψ is constant, which comes to the same for any ψ.
    """
    phi_at_maximum, jacobian_at_maximum = maximum.canonical
    phi, jacobian = point.canonical

    # The scales of x and of φ cancel in q. They keep the determinants within the range of the floats.
    scales = lax.stop_gradient(coordinate_scales(maximum))
    border = normal * scales
    zeros = jnp.zeros_like(normal)
    hessian_scales = scales[:, None] * scales[None]
    phi_scales = lax.stop_gradient(jnp.abs(jacobian_at_maximum * scales[None]).max(1))[:, None]

    def enlarged(matrix: Array) -> Array:
        """Of a bordered matrix's size and with minus the determinant, so that one call takes all four."""
        return bordered(matrix, zeros, zeros).at[-1, -1].set(-1)

    matrices = [
        bordered(jacobian * scales[None] / phi_scales, (phi - phi_at_maximum) / phi_scales[:, 0], border),
        enlarged(jacobian_at_maximum * scales[None] / phi_scales),
        enlarged(maximum.hessian * hessian_scales),
        bordered(lagrangian_hessian * hessian_scales, border, border),
    ]
    departure, jacobian_determinant, information, nuisance_information = -determinant(jnp.stack(matrices, -1))
    q = departure / jacobian_determinant * jnp.sqrt(information) * lax.rsqrt(nuisance_information)
    return jnp.log(q / root) / root


def _implicit_end(
    value: Array,
    end: End,
    surface: LikelihoodSurface,
    measure: MeasureFunction,
    entry: Array,
    target: Array,
    *,
    modified: bool,
) -> Array:
    """A function of the data, the measure and the target that has the end's derivatives in them.

    They are zero if the end's `value` is not finite, if ψ is constant, or if bounds hold every coordinate.
    """
    moves = jnp.isfinite(value) & (end.multiplier != 0) & end.free.any()
    surface, measure, entry, target = stop_gradient_unless(moves, (surface, measure, entry, target))
    equations = functools.partial(_end_equations, modified=modified)
    solution = jnp.append(end.x, end.multiplier)
    x = implicit_root(solution, equations, end, surface, measure, entry, target, solve=solve_any)[:-1]
    return jnp.where(moves, _psi(x, surface.law_at, measure, entry), 0)


def _end_equations(
    unknowns: Array,
    end: End,
    surface: LikelihoodSurface,
    measure: MeasureFunction,
    entry: Array,
    target: Array,
    *,
    modified: bool,
) -> Array:
    """The residuals of the equations that define an end, in the `unknowns` x and λ. Each is right up to a constant.

    A free coordinate has ∇loss − λ·∇ψ = 0, and any other stays on its bound. The last equation puts the root on target.
    """
    x, multiplier = unknowns[:-1], unknowns[-1]
    directions = surface.directions() if modified else None

    def evaluate(x: Array) -> Point:
        # These must differentiate in the data, which a surface's own faster expansions need not.
        canonical = () if directions is None else LikelihoodSurface.canonical_expansion(surface, x, directions)
        loss_expansion = derivatives(surface.loss, x)
        psi_expansion = derivatives(_psi, x, surface.law_at, measure, entry)
        return Point(x, *loss_expansion, *psi_expansion, canonical=canonical)

    maximum = evaluate(surface.maximum)
    point = evaluate(x)
    root = jnp.sign(end.multiplier) * jnp.sqrt(2 * (point.loss - maximum.loss))
    if modified:
        lagrangian_hessian = point.hessian - multiplier * point.psi_hessian
        normal = point.psi_gradient * jnp.abs(end.multiplier)
        # Where the correction was dropped it may be NaN, which must not reach the derivative.
        arguments = stop_gradient_unless(end.corrected, (maximum, point, lagrangian_hessian, normal, root))
        root += jnp.where(end.corrected, _rstar_shift(*arguments), 0)
    stationarity = jnp.where(end.free, point.gradient - multiplier * point.psi_gradient, x)
    return jnp.append(stationarity, root - target)
