"""What sets of laws share: a worst case in place of a density."""

from jax import Array

from jaxrisk.core.types import Data
from jaxrisk.laws.law import Law
from jaxrisk.numerics.random.streams import Shape, Stream


class Uncertain(Law):
    """`sf` is the largest probability of a loss above x over the set, and `expected_excess` the largest mean excess."""

    is_single_law = False

    def _refuse(self, what: str, remedy: str) -> TypeError:
        return TypeError(f"{type(self).__name__} is an uncertain law, a set of laws, so it has no {what}; {remedy}")

    def log_prob(self, x: Data) -> Array:
        raise self._refuse("density", "use sf for the worst-case probability")

    def variance(self) -> Array:
        raise self._refuse("single variance", "take it from each member of the set")

    def draw_from(self, stream: Stream, shape: Shape) -> Array:
        raise self._refuse("plain samples", "draw from one member of the set, or use GNormal.sample_under")
