"""Noticing when a user's function no longer does what a kept program recorded.

A function may read anything: a global, an entry of a dict, an array that is edited in place. So nothing is guessed.
While a program is traced, its `Watch` notes each call of a user's code. Before the program is used again, those calls
alone are traced again, which takes a millisecond each, and compared.
"""

import contextlib
import functools
import gc
import threading
import types
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr
from jax.tree_util import PyTreeDef

from jaxrisk.core.contexts import NO_MESH, inside_transformation, standard_promotion
from jaxrisk.core.user_code import jaxprs

Result = TypeVar("Result")


class NotTraceable(TypeError):
    """A user's function needs the values of its arguments, as NumPy and `if` do."""


NEEDS_VALUES = (
    NotTraceable,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class Same:
    """Equal only for the same object, or the same method of the same object. It need not be hashable."""

    def __init__(self, target: Any) -> None:
        self.target = target
        self._ids: tuple[int, ...] = (id(target),)
        if isinstance(target, types.MethodType):  # each access to a method makes a new object
            self._ids = (id(target.__func__), id(target.__self__))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and other._ids == self._ids

    def __hash__(self) -> int:
        return hash(self._ids)


class Check(Protocol):
    """Something hashable that a program depends on."""

    def state(self) -> object:
        """A value that changes when it does."""


class _WatchState(threading.local):
    watch: "Watch | None" = None  # that of the program being traced
    states: dict[Check, object] | None = None  # the states found so far in this call into the library
    has_read_array = False  # whether a program traced in this call holds a NumPy array of the user's


_THREAD = _WatchState()


@contextlib.contextmanager
def one_call() -> Iterator[bool]:
    """Within one call into the library, nothing is checked twice. Yields whether this is that outermost call."""
    outermost = _THREAD.states is None
    if outermost:
        _THREAD.states = {}
    try:
        yield outermost
    finally:
        if outermost:
            _THREAD.states = None
            _release_converted_arrays()


def _release_converted_arrays() -> None:
    """JAX reuses its float32 copy of an array while anything holds it, even the garbage that tracing left behind."""
    if _THREAD.has_read_array:
        _THREAD.has_read_array = False
        gc.collect()


def _current_state(check: Check) -> object:
    """Its state now, computed at most once within `one_call`."""
    assert _THREAD.states is not None
    if check not in _THREAD.states:
        with Watch().recording():  # what the check itself runs is no part of the program that is being traced
            _THREAD.states[check] = check.state()
    return _THREAD.states[check]


class Watch:
    """The user's code that one program ran, directly or through the programs inside it."""

    def __init__(self) -> None:
        self._states: dict[Check, object] = {}
        self._inner: set[Watch] = set()

    @contextlib.contextmanager
    def recording(self) -> Iterator[None]:
        """Note in this watch whatever the code inside comes to `depend_on`."""
        outer = _THREAD.watch
        _THREAD.watch = self
        try:
            with one_call(), standard_promotion():
                yield
        finally:
            _THREAD.watch = outer

    def join_outer(self) -> None:
        """Make the program that is being traced, if any, depend on all that this one does."""
        if _THREAD.watch is not None and (self._states or self._inner):
            _THREAD.watch._inner.add(self)

    def records(self) -> list[tuple[Check, object]]:
        """Each check with its recorded state, of this watch and of all those inside it."""
        reached = {self}
        to_visit = [self]
        while to_visit:
            new = to_visit.pop()._inner - reached
            reached |= new
            to_visit += new
        return [record for watch in reached for record in list(watch._states.items())]

    def holds(self) -> bool:
        """Whether everything is as it was recorded."""
        try:
            with one_call():
                return all(_current_state(check) == state for check, state in self.records())
        except Exception:  # the code has changed and now fails; tracing the program again shows the user where
            return False


def depend_on(check: Check) -> None:
    """Make the program that is being traced, if any, valid only while `check` keeps its present state."""
    if _THREAD.watch is not None:
        _THREAD.watch._states[check] = _current_state(check)


def traced_later(rule: Callable[..., Result]) -> Callable[..., Result]:
    """A rule for a derivative or a batch, which JAX traces after its program, as a part of that program."""
    watch = _THREAD.watch

    def resumed(*args: object) -> Result:
        with standard_promotion() if watch is None else watch.recording():
            return rule(*args)

    return resumed


def _is_array(leaf: object) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | jax.ShapeDtypeStruct)


def _filled(leaves: Sequence[object], arrays: Sequence[object]) -> list[object]:
    """`leaves` with `arrays` in the places of their own arrays, and of None."""
    remaining = iter(arrays)
    return [next(remaining) if leaf is None or _is_array(leaf) else leaf for leaf in leaves]


class _TracedCall(NamedTuple):
    jaxpr: ClosedJaxpr  # from the arrays among the arguments to those in the result
    result_structure: PyTreeDef
    static_leaves: list[object]  # the result's leaves, with None in the place of each array


def _trace(fn: Callable[..., object], structure: PyTreeDef, leaves: Sequence[object]) -> _TracedCall:
    """Trace a call whose `(args, kwargs)` have this structure and these leaves. Only the arrays are traced."""
    outlines: list[tuple[PyTreeDef, list[object]]] = []

    def flat(*arrays: Array) -> list[Array]:
        args, kwargs = jax.tree.unflatten(structure, _filled(leaves, arrays))
        results, result_structure = jax.tree.flatten(fn(*args, **kwargs))
        outlines.append((result_structure, [None if _is_array(leaf) else leaf for leaf in results]))
        return list(filter(_is_array, results))

    jaxpr = jax.make_jaxpr(flat)(*filter(_is_array, leaves))
    result_structure, static_leaves = outlines[0]
    return _TracedCall(jaxpr, result_structure, static_leaves)


class Call(NamedTuple):
    """A function, with all of its arguments but the values of their arrays."""

    fn: Same
    structure: PyTreeDef
    leaves: tuple[object, ...]
    in_double: bool
    at_compile_time: bool

    @classmethod
    def of(cls, fn: Callable[..., object], structure: PyTreeDef, leaves: Sequence[object], as_scalars: bool) -> "Call":
        def abstract(leaf: object) -> object:
            if not _is_array(leaf):
                return leaf if isinstance(leaf, int | float | str | np.generic) else Same(leaf)
            aval = jax.typeof(leaf)
            if as_scalars:
                return jax.ShapeDtypeStruct((), aval.dtype)
            return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)

        at_compile_time = jax.config.eager_constant_folding  # type: ignore[attr-defined]
        return cls(
            fn=Same(fn),
            structure=structure,
            leaves=tuple(map(abstract, leaves)),
            in_double=jax.enable_x64.value,
            at_compile_time=at_compile_time,
        )

    def state(self) -> object:
        """A fingerprint of what the function computes now, traced under the settings of the original call."""
        leaves = [leaf.target if isinstance(leaf, Same) else leaf for leaf in self.leaves]
        with (
            jax.enable_x64(self.in_double),
            jax.sharding.use_abstract_mesh(NO_MESH),
            jax.ensure_compile_time_eval() if self.at_compile_time else contextlib.nullcontext(),
        ):
            jaxpr, result_structure, static_leaves = _trace(self.fn.target, self.structure, leaves)
            derivative = _derivative(jaxpr) if jaxprs.has_custom_derivative(jaxpr) else None
        return result_structure, jaxprs.fingerprint((jaxpr, static_leaves, derivative))


def _derivative(jaxpr: ClosedJaxpr) -> ClosedJaxpr:
    """The jaxpr of a vector-Jacobian product, in which custom derivative rules show what they do."""

    def floats(*args: Array) -> list[Array]:
        results = jax.core.eval_jaxpr(jaxpr.jaxpr, jaxpr.consts, *args)
        return [result for result in results if jnp.issubdtype(jnp.result_type(result), jnp.floating)]

    def pulled_back(*args: Array) -> tuple[Array, ...]:
        results, pullback = jax.vjp(floats, *args)
        return pullback(results)

    return jax.make_jaxpr(pulled_back)(*jaxpr.in_avals)


def watched(fn: Callable[..., Result], elementwise: bool = False) -> Callable[..., Result]:
    """`fn`, which a program that calls it comes to depend on. An `elementwise` one is checked once, on scalars."""
    # A user's own `jit` is unwrapped, since it would answer from its first trace and hide any change.
    plain = fn.__wrapped__ if isinstance(fn, jax.stages.Wrapped) and hasattr(fn, "__wrapped__") else fn

    def call(*args: object, **kwargs: object) -> Result:
        if _THREAD.watch is None or not inside_transformation():
            return fn(*args, **kwargs)
        leaves, structure = jax.tree.flatten((args, kwargs))
        try:
            jaxpr, result_structure, static_leaves = _trace(plain, structure, leaves)
        except NEEDS_VALUES as error:
            raise NotTraceable(
                f"{getattr(plain, '__qualname__', repr(plain))} cannot be compiled; write it with jax.numpy in place "
                "of NumPy, SciPy or math, and use jnp.where in place of `if`"
            ) from error
        try:
            depend_on(Call.of(plain, structure, leaves, as_scalars=elementwise))
        except (TypeError, ValueError, IndexError):  # it needs an axis, so it cannot be checked on scalars
            depend_on(Call.of(plain, structure, leaves, as_scalars=False))
        _THREAD.has_read_array |= any(isinstance(constant, np.ndarray) for constant in jaxpr.consts)
        jaxpr = jaxprs.detached(jaxpr)
        results = jax.core.eval_jaxpr(jaxpr.jaxpr, jaxpr.consts, *filter(_is_array, leaves))
        return jax.tree.unflatten(result_structure, _filled(static_leaves, results))

    return functools.wraps(fn)(call) if isinstance(fn, types.FunctionType) else call
