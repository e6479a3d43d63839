"""Names for the kinds of value that public signatures take."""

from typing import TypeAlias

import jax
import numpy.typing

# Numbers in any container: a list, a range, or a NumPy, JAX or pandas object.
Data: TypeAlias = numpy.typing.ArrayLike | jax.Array
# A Python or NumPy number, or a JAX array, which may be traced.
Number: TypeAlias = jax.typing.ArrayLike
