"""Turning what users pass into arrays and numbers, with errors that name the argument."""

import inspect
import math
import numbers
import os
import warnings
from collections.abc import Collection, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.core.memory import require_room
from jaxrisk.core.pytree import is_traced
from jaxrisk.core.types import Data
from jaxrisk.data.labels import is_pandas, require_no_dates_or_text

T = TypeVar("T")
_PACKAGE = os.path.dirname(os.path.dirname(__file__))
LARGEST_COUNT = 2**31 - 1  # loops and indices count in 32 bits


def warn(message: str) -> None:
    """Warn, pointing at the first frame outside the package."""
    frame = inspect.currentframe()
    depth = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        depth += 1
    warnings.warn(message, UserWarning, stacklevel=depth)


def host_floats(value: object, name: str) -> np.ndarray:
    """Concrete input as a NumPy float array in its own precision. Missing entries become NaN."""
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
    if is_pandas(value):
        require_no_dates_or_text(value, name)
    try:
        array = np.asarray(value)
        if array.dtype == object and is_pandas(value):
            array = value.to_numpy(dtype=float, na_value=np.nan)
        elif array.dtype == object and array.ndim:
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of real numbers: {error}") from None
    if jnp.issubdtype(array.dtype, jnp.floating):
        if array.itemsize < 4:  # half precision
            return array.astype(np.float32)
        if array.itemsize > 8:  # extended precision
            return array.astype(float)
        return array
    if array.dtype.kind not in "biu":
        raise TypeError(f"{name} must hold real numbers, got {type(value).__name__} of dtype {array.dtype}")
    return array.astype(float)


def as_floats(value: object, name: str) -> Any:
    """A float array in a precision that JAX has switched on. Host data stays on the host.

    The result is a NumPy or a JAX array. Its type is left open, since callers hand either to JAX as an `Array`.
    """
    if isinstance(value, jax.Array) or (isinstance(value, list | tuple) and _holds_arrays(value)):
        array = jnp.asarray(value)
        if jnp.issubdtype(array.dtype, jnp.floating):
            return array if array.dtype.itemsize >= 4 else array.astype(jnp.float32)
        if not (jnp.issubdtype(array.dtype, jnp.integer) or array.dtype == bool):
            raise TypeError(f"{name} must hold real numbers, got dtype {array.dtype}")
        return array.astype(float)
    host = host_floats(value, name)
    dtype = jax.dtypes.canonicalize_dtype(host.dtype)
    if dtype != host.dtype and host.size:
        largest = np.abs(host[np.isfinite(host)]).max(initial=0.0)
        if largest > np.finfo(dtype).max:
            raise ValueError(f"{name} holds {largest:.3g}, too large for float32; rescale it or turn on jax_enable_x64")
    return host.astype(dtype, copy=False)


def _holds_arrays(values: Sequence[object]) -> bool:
    return is_traced(values) or (len(values) > 0 and isinstance(values[0], jax.Array))


def as_parameter(value: object, name: str) -> jax.Array:
    """Like `as_floats`, but a Python number stays weakly typed, so that it follows the data's precision."""
    if type(value) is int or type(value) is float:  # not their subclasses, such as bool and np.float64
        with jax.ensure_compile_time_eval():
            return jnp.asarray(float(value))
    with jax.ensure_compile_time_eval():
        floats = as_floats(value, name)
        # `jnp.asarray` would compile a program for each shape, and keep it.
        return jax.device_put(floats.copy()) if isinstance(floats, np.ndarray) else floats


def as_sample(value: object, name: str = "sample") -> Any:
    """Observations, with at least one axis and one entry."""
    sample = as_floats(value, name)
    if sample.ndim == 0:
        raise ValueError(f"{name} is a single number; pass an array with the observations on axis 0")
    if sample.size == 0:
        raise ValueError(f"{name} is empty (shape {sample.shape}); it needs at least one observation")
    is_host_float32 = isinstance(sample, np.ndarray) and sample.dtype == np.float32
    if is_host_float32 and getattr(value, "dtype", None) != np.float32:
        _warn_if_rounded_away(host_floats(value, name), name)
    return sample


def _warn_if_rounded_away(original: np.ndarray, name: str) -> None:
    finite = original[np.isfinite(original)]
    if finite.size and 0 < np.ptp(finite) < 20 * np.finfo(np.float32).eps * np.abs(finite).max():
        warn(
            f"{name} varies little beside its size, and float32 rounds much of that away; "
            "subtract an offset or turn on jax_enable_x64"
        )


def holds_power(size: jax.Array, power: int) -> jax.Array:
    """Whether the precision holds this power of `size` and one over it, with room to spare."""
    return power * jnp.abs(jnp.log(size)) < 0.9 * math.log(jnp.finfo(size.dtype).max)


def as_count(value: Any, name: str, minimum: int = 1, maximum: int = LARGEST_COUNT) -> int:
    """A concrete whole number; 1e6 is accepted."""
    if is_traced(value):
        raise TypeError(f"{name} fixes an array's shape, so it cannot be traced; pass a Python int")
    number = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real) or not float(number).is_integer():
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    count = int(float(number))
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value!r}")
    if count > maximum:
        raise ValueError(f"{name} must be at most {maximum:,}, got {count:,}")
    return number if isinstance(number, int) else count  # a large int would not survive `float`


def as_size(value: object, name: str, minimum: int = 1, each: int = 1) -> int:
    """A count of things that are all held in memory at once, with `each` numbers for one."""
    count = as_count(value, name, minimum)
    require_room(count * each, f"{name}={count:,}")
    return count


def as_shape(shape: object) -> tuple[int, ...]:
    """The shape of an array that fits in memory, from one count or a sequence of them."""
    given = shape if isinstance(shape, Sequence) else (shape,)
    sizes = tuple(as_count(size, "shape", minimum=0) for size in given)
    require_room(math.prod(sizes), f"shape={sizes}")
    return sizes


def as_probability(value: object, name: str) -> Any:
    """A number or array strictly between 0 and 1; a concrete scalar becomes the Python float that was meant."""
    if is_traced(value):
        return as_floats(value, name)
    array = host_floats(value, name)
    if not np.all((array > 0) & (array < 1)):
        message = f"{name} must lie strictly between 0 and 1, got {array}"
        if array.ndim == 0 and 1 < array < 100:
            message += f"; for {array:g}% write {array / 100:g}"
        raise ValueError(message)
    meant = array.astype(str).astype(float)  # float32(0.99) stands for 0.99, not 0.99000001
    return float(meant) if meant.ndim == 0 else meant


def single_probability(value: Data, name: str) -> float:
    """One concrete number strictly between 0 and 1."""
    if is_traced(value):
        raise TypeError(f"{name} is needed before anything is compiled, so it cannot be traced; pass a Python number")
    if np.ndim(value):
        raise ValueError(f"{name} must be a single number, got shape {np.shape(value)}; make one call for each")
    return as_probability(value, name)


def _generator_of_raw_key(shape: tuple[int, ...]) -> str:
    """A raw key does not name its generator. Two words mean Threefry; four mean JAX's default, if that takes four."""
    if shape == (2,):
        return "threefry2x32"
    default = jax.config.jax_default_prng_impl  # type: ignore[attr-defined]
    return default if "rbg" in default else "rbg"


def as_key(key: Any, needed_by: str) -> jax.Array:
    """One typed JAX key; the older raw form is accepted."""
    if key is None:
        raise ValueError(f"{needed_by} draws random numbers: pass key=jax.random.key(0)")
    dtype = getattr(key, "dtype", None)
    if dtype is not None and dtype == np.uint32 and key.shape in ((2,), (4,)):
        return jax.random.wrap_key_data(key, impl=_generator_of_raw_key(key.shape))
    if dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key) or key.shape != ():
        raise TypeError(f"key must be one JAX key such as jax.random.key(0), got {key!r}")
    return key


def one_of(value: T, name: str, choices: Collection[object]) -> T:
    """`value`, if it is among the `choices`."""
    if value not in tuple(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")
    return value
