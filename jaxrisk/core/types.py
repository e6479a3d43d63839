"""Names for the kinds of value that public signatures take."""

from typing import Annotated, Any, TypeAlias

import jax
import numpy.typing

# Numbers in any container: a list, a range, or a NumPy, JAX or pandas object.
Data: TypeAlias = numpy.typing.ArrayLike | jax.Array
# A Python or NumPy number, or a JAX array, which may be traced.
Number: TypeAlias = jax.typing.ArrayLike
# Arrays in any nesting of dicts, lists, tuples and registered classes such as laws. No type can say more of it.
PyTree: TypeAlias = Annotated[Any, "pytree"]
# An array on the host or on a device, for code that works on both.
AnyArray: TypeAlias = numpy.ndarray | jax.Array
