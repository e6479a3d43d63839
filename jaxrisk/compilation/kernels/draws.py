"""The rules that `jax.random` needs. A Threefry key is one node of 64 bits, so arrays of keys are like any other.

Splitting a key and drawing from it are left to JAX's own functions of the key's two words, so the draws are JAX's.
"""

import functools
import math
import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr
from jax.extend.random import threefry_prng_impl
from jax.scipy.special import ndtri

from jaxrisk.compilation.kernels import passes
from jaxrisk.compilation.kernels.arrays import (
    Nodes,
    Operation,
    aval_of,
    axis_of,
    constants,
    is_long,
    map_nodes,
    node_shape,
)
from jaxrisk.compilation.kernels.graph import Graph, Node, UnsupportedError, apply, convert

Evaluate = Callable[[Graph, ClosedJaxpr, list[Nodes]], list[Nodes]]
Rule = Callable[[Operation], Nodes | list[Nodes]]

_WORD, _KEY = np.dtype("uint32"), np.dtype("uint64")
_KEY_PARITY = 0x1BD11BDA  # Threefry's constant, from which the third word of the key schedule is made
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_ERF_INV_TERMS = (1, 1, 7 / 6, 127 / 90, 4369 / 2520, 34807 / 16200, 20036983 / 7484400)  # Carlitz (1963)


def _rotate_left(bits: int, word: Node) -> Node:
    return (word << bits) | (word >> (32 - bits))


def threefry(op: Operation) -> list[Nodes]:
    """Threefry-2x32 with 20 rounds. All entries take each round together.

    A round adds, rotates and xors the two words. After every four rounds, words of the key schedule are added in.

    Reference:
        Salmon, Moraes, Dror and Shaw (2011), Parallel random numbers: as easy as 1, 2, 3.
    """
    key0, key1, x0, x1 = (map_nodes(lambda word: convert(word, _WORD), words) for words in op.operands)
    add, xor = (functools.partial(map_nodes, functools.partial(apply, name)) for name in ("add", "xor"))
    schedule = key0, key1, xor(xor(key0, key1), np.asarray(_KEY_PARITY))
    x0, x1 = add(x0, key0), add(x1, key1)
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            x0 = add(x0, x1)
            x1 = xor(map_nodes(functools.partial(_rotate_left, bits), x1), x0)
        x0 = add(x0, schedule[group % 3])
        x1 = add(x1, add(schedule[(group + 1) % 3], np.asarray(group)))
    return [x0, x1]


def _packed(words: Nodes) -> Nodes:
    """The keys whose high and low words are on the last axis."""
    return map_nodes(lambda high, low: (convert(high, _KEY) << 32) | convert(low, _KEY), words[..., 0], words[..., 1])


def _words(keys: Nodes) -> Nodes:
    """The inverse of `_packed`."""
    high = map_nodes(lambda key: convert(key >> 32, _WORD), keys)
    low = map_nodes(lambda key: convert(key, _WORD), keys)
    return np.stack([high, low], -1)


def _wrap(op: Operation) -> Nodes:
    if op.params["impl"].name != threefry_prng_impl.name:
        raise UnsupportedError(f"a key of the kind {op.params['impl'].name}")
    return _packed(op.operands[0])


def _with_words(evaluate: Evaluate, fn: Callable[..., Array], op: Operation) -> Nodes:
    """`fn(words, *others)` for each key. The keys and the other operands broadcast."""
    shapes = [op.operand_shape(i) for i in range(len(op.operands))]
    if any(is_long(length) for shape in shapes for length in shape):
        raise UnsupportedError("keys along a long axis")
    others = [jax.ShapeDtypeStruct((), aval_of(var).dtype) for var in op.equation.invars[1:]]
    jaxpr = jax.make_jaxpr(fn)(jax.ShapeDtypeStruct((2,), _WORD), *others)
    keys, *data = np.broadcast_arrays(*op.operands)
    words = _words(keys)
    by_key = []
    for at in np.ndindex(keys.shape):
        operands = [words[at], *(x[(*at, ...)] for x in data)]
        by_key.append(evaluate(op.graph, jaxpr, operands)[0])
    return np.stack(by_key).reshape(keys.shape + by_key[0].shape)


def _counters(op: Operation) -> list[Nodes]:
    """The high and the low word of each entry's place in the flattened array."""
    size = math.prod(op.shape)
    is_vector = size in op.shape  # all other axes have length one
    if is_vector and is_long(size):
        low = convert(passes.index_along(op.graph, axis_of(size)), _WORD)
        return [np.asarray(op.graph.constant(0, _WORD), object), np.asarray(low, object)]
    if node_shape(op.shape) != op.shape:
        raise UnsupportedError(f"draws of shape {op.shape}")
    places = np.arange(size, dtype=_WORD).reshape(op.shape)
    return [constants(op.graph, 0 * places), constants(op.graph, places)]


def _require_known_settings(op: Operation, *known: str) -> None:
    """A later JAX may add a setting that changes the draws."""
    for name, value in op.params.items():
        if name not in known and value is not None and (name, value) != ("num_streams", 1):
            raise UnsupportedError(f"{op.equation.primitive.name} with the setting {name}")


def _jaxs_gamma_sampler() -> Callable[..., Array]:
    """JAX does not export it, and has renamed it."""
    names = vars(sys.modules[jax.random.gamma.__module__])
    sampler = names.get("_gamma_impl_local", names.get("_gamma_impl"))
    if sampler is None:
        raise UnsupportedError("the operation random_gamma")
    return sampler


def _erf_inv(x: Array) -> Array:
    """erf⁻¹ x from the normal quantile. Near zero that would lose the digits of x, and Maclaurin's series takes over.

    Reference:
        Carlitz (1963), The inverse of the error function.
    """
    scaled = x * (math.sqrt(math.pi) / 2)
    coefficients = [term / (2 * k + 1) for k, term in enumerate(_ERF_INV_TERMS)]
    series = scaled * jnp.polyval(jnp.asarray(coefficients[::-1], x.dtype), scaled * scaled)
    return jnp.where(jnp.abs(x) < 1 / 16, series, -jnp.sign(x) * ndtri((1 - jnp.abs(x)) / 2) * math.sqrt(0.5))


def rules(evaluate: Evaluate) -> dict[str, Rule]:
    """`evaluate` is the interpreter, which imports this module."""
    with_words = functools.partial(_with_words, evaluate)
    impl = threefry_prng_impl

    def bits(op: Operation) -> Nodes | list[Nodes]:
        _require_known_settings(op, "bit_width", "shape")
        drawn = with_words(lambda words: impl.random_bits(words, op.params["bit_width"], op.params["shape"]), op)
        return [drawn] if op.equation.primitive.multiple_results else drawn  # from JAX 0.12 on

    def split(op: Operation) -> Nodes:
        _require_known_settings(op, "shape")
        return _packed(with_words(lambda words: impl.split(words, op.params["shape"]), op))

    def gamma(op: Operation) -> Nodes:
        _require_known_settings(op, "log_space")

        def draw(words: Array, a: Array) -> Array:
            keys = jax.random.wrap_key_data(words, impl=impl.name)
            return _jaxs_gamma_sampler()(keys, a, log_space=op.params["log_space"])

        # Each key is split between the entries of `a` on its further axes.
        types = [jax.ShapeDtypeStruct((*op.operand_shape(), 2), _WORD), jax.ShapeDtypeStruct(op.shape, op.dtype)]
        return evaluate(op.graph, jax.make_jaxpr(draw)(*types), [_words(op.operands[0]), op.operands[1]])[0]

    def erf_inv(op: Operation) -> Nodes:
        jaxpr = jax.make_jaxpr(_erf_inv)(jax.ShapeDtypeStruct((), op.dtype))
        return map_nodes(lambda x: evaluate(op.graph, jaxpr, [np.asarray(x, object)])[0].item(), op.operands[0])

    return {
        "erf_inv": erf_inv,
        "threefry2x32": threefry,
        "iota_2x32_shape": _counters,
        "random_wrap": _wrap,
        "random_unwrap": lambda op: _words(op.operands[0]),
        "random_split": split,
        "random_fold_in": lambda op: _packed(with_words(impl.fold_in, op)),
        "random_bits": bits,
        "random_gamma": gamma,
    }
