"""Comparing and copying jaxprs, the programs that JAX records when it traces a function."""

import hashlib
import os
import re
import weakref
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxprs_in_params
from jax.extend.linear_util import WrappedFun

from jaxrisk.core.user_code.origin import PACKAGE

_LIBRARIES = tuple(folder + os.sep for folder in (jax.__path__[0], str(PACKAGE)))


class EquationsFingerprint(NamedTuple):
    """A jaxpr without its constants. Its variables are numbered in the order in which they are defined."""

    has_custom_derivative: bool
    input_types: tuple[object, ...]
    equations: tuple[object, ...]  # each is the primitive's name, its operands and its parameters
    outputs: tuple[object, ...]


# JAX shares the jaxprs of jitted functions between traces, so each is read once.
_FINGERPRINTS: weakref.WeakKeyDictionary[Jaxpr, EquationsFingerprint] = weakref.WeakKeyDictionary()
_COPIES: weakref.WeakKeyDictionary[Jaxpr, Jaxpr] = weakref.WeakKeyDictionary()


class _DeviceArray:
    """A JAX array among the constants. It is immutable, so its contents are read only to compare it with another."""

    def __init__(self, array: jax.Array) -> None:
        self.array = array

    def contents(self) -> object:
        is_key = jnp.issubdtype(self.array.dtype, jax.dtypes.prng_key)
        return fingerprint(np.asarray(jax.random.key_data(self.array) if is_key else self.array))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _DeviceArray) and (other.array is self.array or other.contents() == self.contents())


def _jaxpr_and_constants(jaxpr: Jaxpr | ClosedJaxpr) -> tuple[Any, list[object]]:
    """The equations and the constants; older JAX keeps them in two classes."""
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", [])


def fingerprint(node: object) -> object:
    """Nested tuples that are equal only if two jaxprs do the same operations, in order, on the same constants."""
    if isinstance(node, Jaxpr | ClosedJaxpr):
        _, constants = _jaxpr_and_constants(node)
        return fingerprint_of_equations(node), fingerprint(constants)
    if isinstance(node, tuple | list):
        return tuple(map(fingerprint, node))
    if isinstance(node, jax.core.Tracer):
        return object()  # equal to nothing: a tracer of the caller's own transformation never recurs
    if isinstance(node, jax.Array):
        return _DeviceArray(node)
    if isinstance(node, np.ndarray | np.generic):
        return node.dtype.name, node.shape, node.tobytes()
    if isinstance(node, float | complex):
        return repr(node)  # NaN equals itself here
    if isinstance(node, WrappedFun) or (callable(node) and not isinstance(node, type)):
        return None  # rules for derivatives and batches are new objects in every trace; see `has_custom_derivative`
    return node


def fingerprint_of_equations(node: Jaxpr | ClosedJaxpr) -> EquationsFingerprint:
    """The part of a jaxpr's `fingerprint` that does not depend on its constants."""
    jaxpr, _ = _jaxpr_and_constants(node)
    if jaxpr not in _FINGERPRINTS:
        _FINGERPRINTS[jaxpr] = _read_equations(jaxpr)
    return _FINGERPRINTS[jaxpr]


def _read_equations(jaxpr: Jaxpr) -> EquationsFingerprint:
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers = {var: i for i, var in enumerate(inputs)}

    def operand(atom: Var | Literal) -> object:
        return (atom.aval, fingerprint(atom.val)) if isinstance(atom, Literal) else numbers[atom]

    equations = []
    has_user_rule = False
    for eqn in jaxpr.eqns:
        parameters = tuple(
            (name, value if name == "callback" else fingerprint(value)) for name, value in sorted(eqn.params.items())
        )
        equations.append((eqn.primitive.name, tuple(map(operand, eqn.invars)), parameters))
        numbers.update({var: len(numbers) + i for i, var in enumerate(eqn.outvars)})
        if eqn.primitive.name.startswith(("custom_jvp", "custom_vjp")):
            filename = eqn.params["call_jaxpr"].jaxpr.debug_info.func_filename or ""
            has_user_rule |= not filename.startswith(_LIBRARIES)
        has_user_rule |= any(map(has_custom_derivative, jaxprs_in_params(eqn.params)))
    return EquationsFingerprint(
        has_custom_derivative=has_user_rule,
        input_types=tuple(var.aval for var in inputs),
        equations=tuple(equations),
        outputs=tuple(map(operand, jaxpr.outvars)),
    )


def has_custom_derivative(jaxpr: Jaxpr | ClosedJaxpr) -> bool:
    """Whether a user's own derivative rule is in it. Only a trace of the derivative shows what that rule does."""
    return fingerprint_of_equations(jaxpr).has_custom_derivative


def digest(token: object, known: dict[int, str] | None = None) -> str:
    """A fingerprint's hash, which other processes with the same versions arrive at too.

    The tuples are hashed from the leaves up, as a Merkle tree. `known` holds the hashes of those already met, by `id`.
    """
    if known is None:
        known = {}
    if isinstance(token, _DeviceArray):
        return digest(token.contents())
    if not isinstance(token, tuple):
        # Addresses differ between processes, so they are left out.
        text = token if isinstance(token, bytes) else re.sub(r"0x[0-9a-f]+", "", repr(token)).encode()
        return hashlib.sha256(text).hexdigest()
    if id(token) not in known:
        known[id(token)] = digest(",".join(digest(entry, known) for entry in token).encode())
    return known[id(token)]


def detached(node: Any) -> Any:
    """The jaxpr with copies of its NumPy constants.

    While anything holds the float32 array that JAX made of a user's array, JAX reuses it, even after an edit in place.
    """
    if isinstance(node, Jaxpr | ClosedJaxpr):
        jaxpr, constants = _jaxpr_and_constants(node)
        if jaxpr not in _COPIES:
            eqns = [
                eqn.replace(invars=detached(eqn.invars), params={k: detached(v) for k, v in eqn.params.items()})
                for eqn in jaxpr.eqns
            ]
            _COPIES[jaxpr] = jaxpr.replace(eqns=eqns, outvars=detached(jaxpr.outvars))
        copy = _COPIES[jaxpr]
        return ClosedJaxpr(copy, detached(constants)) if constants or node is not jaxpr else copy
    if type(node) in (tuple, list):
        return type(node)(map(detached, node))
    if isinstance(node, Literal):
        return Literal(detached(node.val), node.aval)
    return node.copy() if isinstance(node, np.ndarray) else node
