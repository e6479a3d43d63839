"""Noticing when a user's function no longer does what a kept program recorded.

A function may read anything: a global, an entry of a dict, an array that is edited in place. So nothing is guessed.
While a program is traced, its `Watch` notes each call of a user's code. Before the program is used again, those calls
alone are traced again, which takes a millisecond each, and compared.
"""

import contextlib
import functools
import threading
import types
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxrisk.core.contexts import NO_MESH, inside_transformation, standard_promotion
from jaxrisk.core.user_code import jaxprs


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
        is_method = isinstance(target, types.MethodType)
        self._ids = (id(target.__func__), id(target.__self__)) if is_method else (id(target),)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and other._ids == self._ids

    def __hash__(self) -> int:
        return hash(self._ids)


class Check(Protocol):
    """Something hashable that a program depends on."""

    def state(self) -> Any:
        """A value that changes when it does."""


class _Thread(threading.local):
    watch: "Watch | None" = None
    states: dict[Check, Any] | None = None


_THREAD = _Thread()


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


def _current(check: Check) -> Any:
    assert _THREAD.states is not None
    if check not in _THREAD.states:
        with Watch().recording():  # what the check itself runs is no part of the program that is being traced
            _THREAD.states[check] = check.state()
    return _THREAD.states[check]


class Watch:
    """The user's code that one program ran, directly or through the programs inside it."""

    def __init__(self) -> None:
        self._states: dict[Check, Any] = {}
        self._inner: set[Watch] = set()

    @contextlib.contextmanager
    def recording(self) -> Iterator[None]:
        outer, _THREAD.watch = _THREAD.watch, self
        try:
            with one_call(), standard_promotion():
                yield
        finally:
            _THREAD.watch = outer

    def join_outer(self) -> None:
        """Make the program that is being traced, if any, depend on all that this one does."""
        if _THREAD.watch is not None and (self._states or self._inner):
            _THREAD.watch._inner.add(self)

    def records(self) -> list[tuple[Check, Any]]:
        found, waiting = {self}, [self]
        while waiting:
            inner = waiting.pop()._inner - found
            found |= inner
            waiting += inner
        return [record for watch in found for record in list(watch._states.items())]

    def holds(self) -> bool:
        """Whether everything is as it was recorded."""
        try:
            with one_call():
                return all(_current(check) == state for check, state in self.records())
        except Exception:  # the code has changed and now fails; tracing the program again shows the user where
            return False


def depend_on(check: Check) -> None:
    if _THREAD.watch is not None:
        _THREAD.watch._states[check] = _current(check)


def traced_later(rule: Callable[..., Any]) -> Callable[..., Any]:
    """A rule for a derivative or a batch, which JAX traces after its program, as a part of that program."""
    watch = _THREAD.watch

    def resumed(*args: Any) -> Any:
        with standard_promotion() if watch is None else watch.recording():
            return rule(*args)

    return resumed


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | jax.ShapeDtypeStruct)


def _filled(leaves: Sequence[Any], arrays: Sequence[Any]) -> list[Any]:
    """`leaves` with `arrays` in the places of their own arrays, and of None."""
    remaining = iter(arrays)
    return [next(remaining) if leaf is None or _is_array(leaf) else leaf for leaf in leaves]


def _trace(fn: Callable[..., Any], structure: Any, leaves: Sequence[Any]) -> tuple[ClosedJaxpr, Any, list[Any]]:
    """The jaxpr from the arrays among the arguments to those in the result; its structure; and its other leaves."""
    outline: list[Any] = []

    def flat(*arrays: Any) -> list[Any]:
        args, kwargs = jax.tree.unflatten(structure, _filled(leaves, arrays))
        results, result_structure = jax.tree.flatten(fn(*args, **kwargs))
        outline.extend([result_structure, [None if _is_array(leaf) else leaf for leaf in results]])
        return list(filter(_is_array, results))

    jaxpr = jax.make_jaxpr(flat)(*filter(_is_array, leaves))
    return jaxpr, outline[0], outline[1]


class Call(NamedTuple):
    """A function, with all of its arguments but the values of their arrays."""

    fn: Same
    structure: Any
    leaves: tuple[Any, ...]
    in_double: bool
    at_compile_time: bool

    @classmethod
    def of(cls, fn: Callable[..., Any], structure: Any, leaves: Sequence[Any], as_scalars: bool) -> "Call":
        def outline(leaf: Any) -> Any:
            if not _is_array(leaf):
                return leaf if isinstance(leaf, int | float | str | np.generic) else Same(leaf)
            aval = jax.typeof(leaf)
            if as_scalars:
                return jax.ShapeDtypeStruct((), aval.dtype)
            return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)

        folding = jax.config.eager_constant_folding  # type: ignore[attr-defined]
        return cls(Same(fn), structure, tuple(map(outline, leaves)), jax.enable_x64.value, folding)

    def state(self) -> Any:
        leaves = [leaf.target if isinstance(leaf, Same) else leaf for leaf in self.leaves]
        with (
            jax.enable_x64(self.in_double),
            jax.sharding.use_abstract_mesh(NO_MESH),
            jax.ensure_compile_time_eval() if self.at_compile_time else contextlib.nullcontext(),
        ):
            jaxpr, structure, others = _trace(self.fn.target, self.structure, leaves)
            slopes = _derivative(jaxpr) if jaxprs.has_custom_derivative(jaxpr) else None
        return structure, jaxprs.fingerprint((jaxpr, others, slopes))


def _derivative(jaxpr: ClosedJaxpr) -> ClosedJaxpr:
    def floats(*args: Any) -> list[Any]:
        results = jax.core.eval_jaxpr(jaxpr.jaxpr, jaxpr.consts, *args)
        return [result for result in results if jnp.issubdtype(jnp.result_type(result), jnp.floating)]

    def pulled_back(*args: Any) -> Any:
        results, pull = jax.vjp(floats, *args)
        return pull(results)

    return jax.make_jaxpr(pulled_back)(*jaxpr.in_avals)


def watched(fn: Callable[..., Any], elementwise: bool = False) -> Callable[..., Any]:
    """`fn`, which a program that calls it comes to depend on. An `elementwise` one is checked once, on scalars."""
    # A user's own `jit` would answer from its first trace.
    plain = fn.__wrapped__ if isinstance(fn, jax.stages.Wrapped) and hasattr(fn, "__wrapped__") else fn

    def call(*args: Any, **kwargs: Any) -> Any:
        if _THREAD.watch is None or not inside_transformation():
            return fn(*args, **kwargs)
        leaves, structure = jax.tree.flatten((args, kwargs))
        try:
            jaxpr, result_structure, others = _trace(plain, structure, leaves)
        except NEEDS_VALUES as error:
            raise NotTraceable(
                f"{getattr(plain, '__qualname__', repr(plain))} cannot be compiled; write it with jax.numpy in place "
                "of NumPy, SciPy or math, and use jnp.where in place of `if`"
            ) from error
        try:
            depend_on(Call.of(plain, structure, leaves, elementwise))
        except (TypeError, ValueError, IndexError):  # it reads an axis after all
            depend_on(Call.of(plain, structure, leaves, as_scalars=False))
        jaxpr = jaxprs.detached(jaxpr)
        results = jax.core.eval_jaxpr(jaxpr.jaxpr, jaxpr.consts, *filter(_is_array, leaves))
        return jax.tree.unflatten(result_structure, _filled(others, results))

    return functools.wraps(fn)(call) if isinstance(fn, types.FunctionType) else call
