"""What `fit` gives for a model of market factors, and what `Revalued` keeps of it."""

import functools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.compilation.jit import tuned_jit
from jaxrisk.core.memory import require_room
from jaxrisk.core.pytree import derived, float_dtype, replace
from jaxrisk.core.types import PyTree
from jaxrisk.data.inputs import as_key, as_probability
from jaxrisk.execution.columns import numbered
from jaxrisk.execution.mapping import over_leading
from jaxrisk.factors.forecast_laws import PathLaws, draw_paths
from jaxrisk.inference.intervals.likelihood_interval import chosen_interval
from jaxrisk.mcmc.chains import Chains
from jaxrisk.numerics.random.streams import Shape, Stream
from jaxrisk.reporting.named import Named, OneOrNamed
from jaxrisk.reporting.tables import Table
from jaxrisk.results.estimate import Estimate
from jaxrisk.results.fit import Fit
from jaxrisk.results.intervals import normal_critical_value
from jaxrisk.results.report import Figures, Metadata, with_metadata
from jaxrisk.timeseries.estimation.result import VolatilityFit, days_first
from jaxrisk.timeseries.process import as_path_shape


def parameters(**pairs: tuple[Array, Array]) -> dict[str, PyTree]:
    """The fields of a `FactorFit`, from each parameter's value and standard error."""
    return {
        "_params": Named((name, value) for name, (value, _) in pairs.items()),
        "_errors": Named((name, error) for name, (_, error) in pairs.items()),
    }


def posterior_parameters(chains: Chains) -> dict[str, PyTree]:
    """The same from the mean and the standard deviation of each parameter's draws."""

    def summary(draws: Array) -> tuple[Array, Array]:
        unit = jnp.abs(draws).max((0, 1), keepdims=True)  # float32 may not hold the square of a covariance
        return draws.mean((0, 1)), unit[0, 0] * (draws / unit).std((0, 1))

    return parameters(**{name: summary(draws) for name, draws in chains.draws.items()})


class FactorFit(Fit):
    """A fitted model of the factors' changes, with its state after the last day.

    For a model that is sampled, `params` and `stderr` are the mean and the standard deviation of the `posterior`.
    Only the fit of `DCC` has a `loglik`, a `covariance` and `estimate`.
    """

    _static = ("_name",)

    posterior: Chains | None
    _name: str
    _params: dict[str, Array]
    _errors: dict[str, Array]
    _laws: PathLaws
    _is_defined: Array
    _at_fault: Array
    _today: Array | None  # the factors' last levels, if the changes came from levels

    def simulate(self, key: Array, shape: int | Sequence[int]) -> Array:
        """Paths of the daily changes from today's state, of shape `shape + columns + (factors,)`.

        Under a posterior each path has its own draw of the parameters. A fit that failed gives NaN.

        Args:
            key: a JAX random key.
            shape: the days; or a shape with the days first, whose further axes are separate paths.
        """
        shape = as_path_shape(shape)
        require_room(2 * math.prod(shape) * np.size(self._at_fault), f"shape={shape}")
        return _simulate(self._laws, self._is_defined, as_key(key, "simulate"), shape=shape)

    def _or_nan(self, figures: PyTree) -> PyTree:
        """NaN for the tables whose fit has failed. Their axes lead in every leaf."""
        return jax.tree.map(lambda leaf: nan_unless(self._is_defined, leaf), figures)

    @derived
    def params(self) -> dict[str, Array]:
        """The parameters by name."""
        return self._or_nan(self._params)

    @derived
    def stderr(self) -> dict[str, Array]:
        """Shaped like `params`."""
        return self._or_nan(self._errors)

    @derived
    def loglik(self) -> Array:
        return jnp.full(self.n.shape, jnp.nan, float_dtype(self._laws))

    @derived
    def covariance(self) -> Array:
        raise AttributeError(f"the fit of {self._name} has no covariance of its parameters, only their stderr")

    @property
    def is_maximum(self) -> bool:
        return False

    def estimate(
        self, measure: Callable[..., Array] | Mapping[str, Callable[..., Array]], *, interval: str = "best"
    ) -> OneOrNamed[Estimate]:
        raise TypeError(f"a book's risk under {self._name} is found by simulation; use Revalued, or simulate")

    def _intervals(self, confidence: float, method: str) -> dict[str, tuple[Array, Array]]:
        chosen_interval(method, no_profile="a model of factors")  # raises for any method but the delta method
        z = normal_critical_value(as_probability(confidence, "confidence"))
        stderr = self.stderr
        return Named((name, (x - z * stderr[name], x + z * stderr[name])) for name, x in self.params.items())

    def _entries(self) -> tuple[Figures, Figures]:
        """A vector has an entry for each factor, and a symmetric matrix one for each pair."""
        names: Sequence[Hashable] = self._metadata.factors or range(np.shape(self._at_fault)[-1])

        def by_entry(figures: Mapping[str, Array]) -> Figures:
            entries: Figures = {}
            for name, figure in figures.items():
                for index in np.ndindex(figure.shape[self.n.ndim :]):
                    if list(index) == sorted(index):
                        label = f"{name}[{', '.join(str(names[i]) for i in index)}]" if index else name
                        entries[label] = np.asarray(figure)[..., *index]
            return entries

        return by_entry(self.params), by_entry(self.stderr)

    @property
    def _estimated(self) -> list[str]:
        return list(self._entries()[0])

    def _table(self) -> Table:
        table = super()._table()
        title = f"{self._metadata.method or self._name} of {np.shape(self._at_fault)[-1]} factors"
        if not self.n.ndim:
            title += f", {int(self.n):,} days"
        return replace(table, title=title)

    def _shown(self) -> Figures:
        """What an estimate prints of its fit."""
        return {}


class FitWithMargins(FactorFit):
    """The fit of a model in which each factor has its own volatility."""

    _margins: VolatilityFit

    @property
    def margins(self) -> VolatilityFit:
        """The fit of each factor's volatility model, with the factors as its columns."""
        names = None if self.n.ndim else self._metadata.factors
        return with_metadata(days_first(self._margins), Metadata(f"The margins of {self._name}", columns=names))


def nan_unless(holds: Array, figure: Array) -> Array:
    """`holds` has the leading axes of `figure`."""
    return jnp.where(jnp.expand_dims(holds, range(holds.ndim, figure.ndim)), figure, jnp.nan)


@functools.partial(tuned_jit, static_argnames=("shape",))
def _simulate(laws: PathLaws, is_defined: Array, key: Array, shape: Shape) -> Array:
    days, *paths = shape
    columns = is_defined.shape

    def of_table(laws: PathLaws, is_defined: Array, number: Array) -> Array:
        changes = draw_paths(laws, Stream.from_key(key).child(number), days, math.prod(paths))
        return jnp.where(is_defined, changes, jnp.nan)

    changes = over_leading(of_table, columns, laws, is_defined, numbered(columns))  # (*columns, days, factors, paths)
    changes = jnp.moveaxis(changes, (-3, -1), (0, 1))
    return changes.reshape(*shape, *changes.shape[2:])
