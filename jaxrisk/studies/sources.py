"""Where a study's samples come from: a law or a process with its batch as the grid, or a user's sampler."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.compilation.jit import tuned_jit
from jaxrisk.core.pytree import Module, as_pytree_callable, cast, float_dtype, is_traced
from jaxrisk.core.types import Data, Number
from jaxrisk.core.user_code.origin import is_user_defined
from jaxrisk.data.inputs import as_count, as_floats
from jaxrisk.estimators.estimator import Estimator
from jaxrisk.estimators.function import FunctionEstimator, Wrapper
from jaxrisk.estimators.revalued import Revalued
from jaxrisk.laws.guards import each_in_batch
from jaxrisk.laws.joint.joint import JointLaw, over_batch
from jaxrisk.laws.joint.noise import Noise
from jaxrisk.laws.law import Law, draw
from jaxrisk.laws.parameters import parameters_of
from jaxrisk.measures.measure import Measure
from jaxrisk.numerics.random.streams import Shape, Stream
from jaxrisk.portfolios.revaluation import Revaluation
from jaxrisk.timeseries.factor_process import FactorProcess
from jaxrisk.timeseries.models.model import Volatility
from jaxrisk.timeseries.paths import Paths, started
from jaxrisk.timeseries.process import Process, checked_process, shown_parameters

T = TypeVar("T")
# What an estimator estimates: a measure, or any other function of a law or of a joint law.
Functional: TypeAlias = Callable[..., Array]


def _in_cells(tree: T, grid: Shape, cell: Array) -> T:
    """For each lane, its `cell` of leaves that lead with the grid's axes. Without a grid all lanes share the tree."""
    if not grid:
        return tree
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[len(grid) :])[cell], tree)


class Drawn(NamedTuple):
    """Samples with the lanes on their last axis; and the law of each lane's next loss, with the lanes as its batch."""

    samples: Array
    laws: Law | None
    paths: Paths | None = None  # of a process, where they have ended


class Source(Module):
    """A way to draw samples for each cell of a `grid`. A truth is that of a cell, or of each replication's own law."""

    @property
    def grid(self) -> Shape:
        raise NotImplementedError

    def layout(self, n: int) -> tuple[Shape, np.dtype]:
        """The shape and the precision of one sample."""
        raise NotImplementedError

    def draw(self, stream: Stream, cell: Array, n: int) -> Drawn:
        """A sample of size `n` for each lane, from that lane's stream and cell."""
        raise NotImplementedError

    def check_estimator(self, estimator: Estimator) -> None:
        """Raise for an estimator that cannot read such samples."""

    def as_read_by(self, estimator: Estimator, samples: Array, today: int = -1) -> Array:
        """The samples as this estimator takes them, for a forecast after the row `today`."""
        return samples

    def has_own_laws(self, n: int) -> bool:
        """Whether the law of the next loss differs from one replication to another."""
        return False

    def truth(self, target: Functional | None) -> Number:
        """The `target` function of each cell's law; NaN if there is none."""
        return np.nan

    def labels(self) -> dict[str, np.ndarray]:
        """The parameters that tell the cells apart."""
        return {}


def truth_under(laws: Law, target: Functional | None) -> Number:
    """The `target` function of each law in a batch; NaN if there is none."""
    try:
        return np.nan if target is None else each_in_batch(laws, target)
    except AttributeError:  # a function of the fitted family's parameters, which this law does not have
        return np.nan


class LawSource(Source):
    """Independent draws from a law."""

    def __init__(self, law: Law) -> None:
        if not law.is_single_law:
            raise TypeError(f"{type(law).__name__} is a set of laws and cannot be sampled; pass one law, or a sampler")
        self.law = law

    @property
    def grid(self) -> Shape:
        return self.law.batch_shape

    def layout(self, n: int) -> tuple[Shape, np.dtype]:
        return (n,), float_dtype(self.law)

    def draw(self, stream: Stream, cell: Array, n: int) -> Drawn:
        laws = _in_cells(cast(self.law).with_batch_shape(self.grid), self.grid, cell)
        return Drawn(draw(laws, stream, (n,)), laws)

    def truth(self, target: Functional | None) -> Number:
        if is_user_defined(target) or not isinstance(target, Measure):
            return truth_under(self.law, target)
        return target(self.law)  # the library's measures take a batch

    def labels(self) -> dict[str, np.ndarray]:
        if is_traced(self.law) or not self.grid:
            return {}
        family = getattr(self.law, "base", self.law)
        named: dict[str, Number] = dict(parameters_of(family))
        if family is not self.law:  # a scaled or shifted law
            named |= {name: getattr(self.law, name, 0) for name in ("factor", "shift")}
        return _varying(named, self.grid)


def _require_reader_of_tables(estimator: Estimator, source: str, of_book: str) -> None:
    if estimator.observation_ndim or isinstance(estimator, FunctionEstimator) or is_user_defined(type(estimator)):
        return
    inner = getattr(estimator, "estimator", None)
    if not isinstance(inner, Estimator):
        raise TypeError(
            f"{type(estimator).__name__} takes one series, and each sample of {source} is a table; pass "
            f"a function such as `lambda x: estimator(x @ weights)`, or {of_book}"
        )
    _require_reader_of_tables(inner, source, of_book)


class JointSource(Source):
    """Independent draws of several factors from a joint law."""

    def __init__(self, law: JointLaw) -> None:
        self.law = law
        self.noise = _noise_of(law)  # once for each cell, not for each chunk

    @property
    def grid(self) -> Shape:
        return self.law.batch_shape

    def layout(self, n: int) -> tuple[Shape, np.dtype]:
        return (n, self.law.factors), float_dtype(self.law)

    def check_estimator(self, estimator: Estimator) -> None:
        if isinstance(estimator, Revalued):
            raise TypeError("Revalued reads the factors' levels; pass a sampler that adds up the law's draws")
        _require_reader_of_tables(estimator, "a joint law", "the law `law @ weights`")

    def draw(self, stream: Stream, cell: Array, n: int) -> Drawn:
        z = stream.normal((self.noise.dimension, n), float_dtype(self.law))
        to_samples = jax.vmap(lambda noise, z: noise(z).T, in_axes=(0 if self.grid else None, -1), out_axes=-1)
        return Drawn(to_samples(_in_cells(self.noise, self.grid, cell), z), None)

    def truth(self, target: Functional | None) -> Number:
        return np.nan if target is None or isinstance(target, Measure) else over_batch(target, self.law)

    def labels(self) -> dict[str, np.ndarray]:
        df = getattr(self.law, "df", None)
        return {} if df is None or is_traced(df) else _varying({"df": df}, self.grid)


@tuned_jit
def _noise_of(law: JointLaw) -> Noise:
    return over_batch(lambda law: law.noise(), law)


class ProcessSource(Source):
    """Paths of a process. Each path has its own law of the next loss."""

    def __init__(self, process: Process) -> None:
        self.process = checked_process(process)
        self.start = started(process)  # once for each cell, not for each chunk

    @property
    def grid(self) -> Shape:
        return self.process.batch_shape

    def layout(self, n: int) -> tuple[Shape, np.dtype]:
        return (n,), float_dtype(self.process)

    def has_own_laws(self, n: int) -> bool:
        return True

    def draw(self, stream: Stream, cell: Array, n: int) -> Drawn:
        paths, losses = Paths.of(self.start, cell, stream).run(n)
        return Drawn(losses, paths.next_laws(), paths)

    def labels(self) -> dict[str, np.ndarray]:
        return {} if is_traced(self.process) else _varying(shown_parameters(self.process), self.grid)


class FactorSource(ProcessSource):
    """Paths of the daily changes of several factors. Only a book has a law of its next loss."""

    process: FactorProcess

    def layout(self, n: int) -> tuple[Shape, np.dtype]:
        return (n, self.process.factors), float_dtype(self.process)

    def check_estimator(self, estimator: Estimator) -> None:
        _require_reader_of_tables(estimator, "this process", "the process `process @ weights`")

    def draw(self, stream: Stream, cell: Array, n: int) -> Drawn:
        paths, changes = Paths.of(self.start, cell, stream).run(n)
        return Drawn(changes, None, paths)

    def today(self, book: Revaluation) -> Array:
        """Where the factors stand on the day of a forecast: by default at 1, or at 0 for absolute changes."""
        if self.process.levels is not None:
            return self.process.levels
        return jnp.full(self.process.factors, float(book.changes == "log"), float_dtype(self.process))

    def as_read_by(self, estimator: Estimator, samples: Array, today: int = -1) -> Array:
        revalued = revalued_in(estimator)
        if revalued is None:
            return samples
        totals = jnp.cumsum(samples, 0)
        return revalued.book.moved(self.today(revalued.book)[None, :, None], totals - totals[today][None])


def revalued_in(estimator: Estimator) -> Revalued | None:
    """The `Revalued` that an estimator is, or that it wraps."""
    if isinstance(estimator, Wrapper):
        return revalued_in(estimator.estimator)
    return estimator if isinstance(estimator, Revalued) else None


def _varying(named: Mapping[str, Number], grid: Shape) -> dict[str, np.ndarray]:
    return {name: np.broadcast_to(values, grid) for name, values in named.items() if np.size(values) > 1}


class SamplerSource(Source):
    """A user's `sampler(key, shape, **cell)`, which returns a sample, or a sample and the law of the next loss."""

    def __init__(self, sampler: object, grid: Mapping[str, Data] | None) -> None:
        self.sampler = as_pytree_callable(sampler, "law")
        self.parameters = {name: as_floats(values, f"grid[{name!r}]") for name, values in (grid or {}).items()}

    @property
    def grid(self) -> Shape:
        return np.broadcast_shapes(*(values.shape for values in self.parameters.values()))

    def _draw_one(self, key: Array, parameters: dict[str, Array], n: int) -> Drawn:
        returned = self.sampler(key, (n,), **parameters)
        if isinstance(returned, tuple) and isinstance(returned[-1], Law):
            sample, law = returned
        else:
            sample, law = returned, None
        sample = jnp.asarray(sample)
        if sample.shape[:1] != (n,):
            raise ValueError(f"the sampler must return {n} observations on axis 0 for shape=({n},), got {sample.shape}")
        if law is not None and law.batch_shape:
            raise ValueError(f"the sampler must return one law with its sample, got the batch shape {law.batch_shape}")
        dtype = float_dtype(sample)
        return Drawn(sample.astype(dtype), None if law is None else cast(law, dtype).with_batch_shape(()))

    def _abstract_draw(self, n: int) -> Drawn:
        """The shapes and dtypes of one draw, without computing it."""
        scalars = {name: jax.ShapeDtypeStruct((), values.dtype) for name, values in self.parameters.items()}
        return jax.eval_shape(lambda parameters: self._draw_one(jax.random.key(0), parameters, n), scalars)

    def layout(self, n: int) -> tuple[Shape, np.dtype]:
        sample = self._abstract_draw(n).samples
        return sample.shape, sample.dtype

    def has_own_laws(self, n: int) -> bool:
        return self._abstract_draw(n).laws is not None

    def draw(self, stream: Stream, cell: Array, n: int) -> Drawn:
        parameters = {
            name: jnp.broadcast_to(values, self.grid).ravel()[cell] for name, values in self.parameters.items()
        }
        lane_axes = Drawn(samples=-1, laws=0)  # type: ignore[arg-type]
        draw_lanes = jax.vmap(lambda key, parameters: self._draw_one(key, parameters, n), out_axes=lane_axes)
        return draw_lanes(stream.to_key(), parameters)

    def labels(self) -> dict[str, np.ndarray]:
        return {} if is_traced(self) else {name: np.broadcast_to(v, self.grid) for name, v in self.parameters.items()}


def checked_sizes(given: int | Sequence[int], name: str, source: Source) -> list[int]:
    """One sample size or several, as a list."""
    listed: Any = given if np.ndim(given) else [given]
    sizes = [as_count(size, name) for size in listed]
    if not sizes or len(set(sizes)) < len(sizes) or 0 in source.grid:
        raise ValueError(
            f"{name} must hold distinct sizes, and the grid at least one cell; got {name}={given}, grid {source.grid}"
        )
    return sizes


def as_source(law: object, grid: Mapping[str, Data] | None) -> Source:
    if isinstance(law, type):
        raise TypeError(f"law must have parameters, such as {law.__name__}(...), or be a function sampler(key, shape)")
    if isinstance(law, Volatility):
        raise TypeError(f"{law.method_name} is a model to fit; pass its fit(losses).process, or a GarchProcess")
    if not isinstance(law, Law | JointLaw | Process):
        return SamplerSource(law, grid)
    if grid is not None:
        raise TypeError("grid is for a sampler; a law's grid is the shape of its parameters, and so is a process's")
    if isinstance(law, JointLaw):
        return JointSource(law)
    if isinstance(law, FactorProcess):
        return FactorSource(law)
    return LawSource(law) if isinstance(law, Law) else ProcessSource(law)
