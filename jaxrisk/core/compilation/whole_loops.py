"""A loop of small steps as one piece of machine code.

XLA's CPU back end starts each operation in a loop by itself, which takes longer than the work on a hundred numbers.
It compiles tiny loops whole instead, and marks them with an attribute that a larger one may carry too. The attribute is
not documented; an XLA that ignores it gives the same results, more slowly.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxprs_in_params

_AS_ONE_KERNEL = {"xla_cpu_small_call": "true", "inlineable": "false"}
# That compiler lacks sorts, scatters and callbacks, and the library calls that XLA makes of sums and products.
_PLAIN_OPERATIONS = frozenset(
    """
    abs add add_any and bitcast_convert_type broadcast_in_dim ceil clamp complex concatenate cond convert_element_type
    copy cos custom_jvp_call div dynamic_slice dynamic_update_slice eq erf erfc exp exp2 expm1 floor formula ge gt imag
    integer_pow iota is_finite jit le lgamma log log1p logistic lt max min mul ne neg not optimization_barrier or pad
    platform_index pow real reshape rsqrt scan select_n shift_left shift_right_arithmetic shift_right_logical sign sin
    slice split sqrt square squeeze stack stop_gradient sub tanh transpose unstack while xor
    """.split()  # noqa: SIM905
)


def is_plain(jaxpr: Any) -> bool:
    return all(
        eqn.primitive.name in _PLAIN_OPERATIONS and all(map(is_plain, jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )


def as_one_kernel(fn: Callable[..., Any], *args: Any) -> Any:
    """`fn(*args)`, compiled whole if it can be. It belongs in a CPU's variant, with no transformation around it."""
    traced, shapes = jax.make_jaxpr(lambda: fn(*args), return_shape=True)()
    jaxpr, inputs = traced.jaxpr, list(traced.consts)

    # JAX 0.10 aborts on a kernel that leaves an input unused, so each is handed back, and kept alive.
    @jax.jit
    def kernel(inputs: list[Any]) -> Any:
        return jax.core.eval_jaxpr(jaxpr, inputs), lax.optimization_barrier(inputs)

    # Between several devices the compiler may add transfers, which such a kernel cannot hold either.
    if jax.device_count() > 1 or not is_plain(jaxpr):
        results = jax.core.eval_jaxpr(jaxpr, inputs)
    else:
        marked = jax.tree.map(lambda leaf: set_xla_metadata(leaf, **_AS_ONE_KERNEL), kernel(inputs))
        results = lax.optimization_barrier(marked)[0]
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
