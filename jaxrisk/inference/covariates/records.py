"""Losses that each come with a deductible, a flag for censoring, an exposure and covariates, in one checked table."""

from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.pytree import is_traced
from jaxrisk.core.types import AnyArray, Data
from jaxrisk.data.constraints import checked
from jaxrisk.data.inputs import as_floats, as_sample, one_of
from jaxrisk.data.labels import by_rows, is_pandas
from jaxrisk.inference.covariates.classes import Classes, classes_in
from jaxrisk.inference.family.checks import free_parameters
from jaxrisk.inference.family.fitter import Fitter

# The places in a record. FLOOR holds the deductible, and the covariates take all places from COVARIATES on.
LOSS, FLOOR, CENSORED, EXPOSURE, COVARIATES = range(5)


class Design(NamedTuple):
    """What the records hold, and on which parameters it acts."""

    names: tuple[str, ...]  # of the columns of the design matrix
    slopes: tuple[tuple[str, int], ...]  # each is a parameter's name, and the index of a column that acts on it
    is_truncated: bool
    is_censored: bool
    exposed: str | None = None  # the parameter that is proportional to the exposure
    classes: tuple[Classes, ...] = ()  # their indicators are among the `names`

    @property
    def covariates(self) -> tuple[str, ...]:
        """The names that the user gave."""
        sources = {column: classes.name for classes in self.classes for column in classes.columns}
        return tuple(dict.fromkeys(sources.get(name, name) for name in self.names))

    def columns_at(self, at: Mapping[str, Data]) -> list[Array]:
        """The value of each of the `names`, from that of each of the `covariates`."""
        values = dict(at)
        for classes in self.classes:
            values |= classes.indicators(at[classes.name])
        return [checked(values[name], f"at[{name!r}]") for name in self.names]

    @property
    def parameters(self) -> set[str]:
        """Those that have covariates."""
        return {parameter for parameter, _ in self.slopes}

    @property
    def labels(self) -> list[str]:
        """The slopes' names, such as "loc:Year"."""
        return [f"{parameter}:{self.names[column]}" for parameter, column in self.slopes]


def _for_each_row(given: Data, sample: Data, shape: tuple[int, ...], name: str) -> AnyArray:
    """One number for all, one for each row, or one for each loss; shaped to broadcast against the losses."""
    if np.ndim(given) and (rows := np.shape(given)[0]) != shape[0]:
        fault = "is missing" if rows < shape[0] else "has no loss"
        raise ValueError(f"{name} has {rows} rows and the sample {shape[0]}, so its row {min(rows, shape[0])} {fault}")
    values = as_floats(by_rows(given, sample, name), name)
    if values.shape not in ((), shape[:1], shape):
        raise ValueError(
            f"{name} has shape {values.shape}; it needs one number for each row, or the sample's shape {shape}"
        )
    return values.reshape(values.shape + (1,) * (len(shape) - values.ndim))


def _named_columns(given: Any) -> dict[str, Data]:
    """The columns of a user's table of covariates. Those without names are called x0, x1 and so on."""
    if isinstance(given, Mapping) or (is_pandas(given) and given.ndim == 2):
        columns = {str(name): column for name, column in given.items()}
        if len(columns) < len(given.keys()):
            raise ValueError("two covariates have one name; rename one")
        return columns
    if hasattr(given, "name") and np.ndim(given) == 1:  # a Series or an Index
        return {"x0" if given.name is None else str(given.name): given}
    if not is_traced(given) and np.ndim(given) == 1:
        return {"x0": given}
    table = as_floats(given, "covariates")
    if table.ndim not in (1, 2):
        raise ValueError(f"covariates must have shape (rows,) or (rows, columns), got {table.shape}")
    return {f"x{i}": column for i, column in enumerate(table.reshape(len(table), -1).T)}


def _require_independent(parameter: str, columns: dict[str, np.ndarray], dtype: np.dtype) -> None:
    """Raise if a column is constant, or if the columns are collinear as far as `dtype` can tell."""
    table = np.stack(list(columns.values()), 1).astype(float)
    table = table[np.isfinite(table).all(1)]
    if not len(table):
        return
    constant = [name for name, spread in zip(columns, np.ptp(table, axis=0), strict=True) if spread == 0]
    if constant:
        raise ValueError(
            f"the covariate {constant[0]!r} is constant, and {parameter} has an intercept already; drop it"
        )
    _, singular_values, directions = np.linalg.svd((table - table.mean(0)) / table.std(0), full_matrices=False)
    if singular_values[-1] < 10 * np.finfo(dtype).eps ** 0.5 * singular_values[0]:
        involved = [repr(name) for name, loading in zip(columns, directions[-1], strict=True) if abs(loading) > 0.01]
        raise ValueError(f"the covariates {', '.join(involved)} of {parameter} are collinear; drop one of them")


def _first_row(faults: np.ndarray) -> int:
    return int(np.argwhere(faults)[0, 0])


def _check(records: np.ndarray, design: Design, omits: bool) -> None:
    """Raise at the first impossible entry of concrete records. With `omits`, NaN is allowed."""
    x = records[:, LOSS]
    has_loss = ~np.isnan(x)
    covariates = (f"the covariate {name!r}" for name in design.names)
    for place, name in enumerate(["truncated_below", "censored", "exposure", *covariates], FLOOR):
        values = records[:, place]
        faults = (np.isnan(values) & (not omits)) | (np.isinf(values) & (place != FLOOR))
        faults &= has_loss
        if faults.any():
            message = f"{name} holds {values[faults][0]} at row {_first_row(faults)}"
            if np.isnan(values[faults][0]):
                message += "; drop that row, or use nan_policy='omit'"
            raise ValueError(message)

    censored = records[:, CENSORED]
    faults = (censored != 0) & (censored != 1) & ~np.isnan(censored)
    if faults.any():
        raise ValueError(
            f"censored holds {censored[faults][0]:g} at row {_first_row(faults)}; it must be True where a loss has "
            "reached its limit, and False elsewhere"
        )

    exposure = records[:, EXPOSURE]
    faults = (exposure <= 0) & has_loss
    if faults.any():
        raise ValueError(
            f"exposure holds {exposure[faults][0]:g} at row {_first_row(faults)}, and must be positive; "
            "drop the rows that were never at risk"
        )

    floors = records[:, FLOOR]
    faults = x < floors
    if faults.any():
        raise ValueError(
            f"the loss {x[faults][0]:g} at row {_first_row(faults)} is below its own truncated_below, "
            f"{floors[faults][0]:g}; pass whole losses, with the deductible added to each payment"
        )


def _as_numbers(
    name: str, column: Data, sample: Data, rows: int, known_classes: dict[str, Classes]
) -> Mapping[str, Data]:
    """A column as it is, or the indicators of its classes, which are then entered in `known_classes`."""
    classes = classes_in(name, column)
    if classes is None:
        return {name: column}
    if known_classes.setdefault(name, classes) != classes:
        raise ValueError(f"two parameters have different covariates named {name!r}; name them in a dict")
    if is_pandas(column) and len(column) == rows:
        return classes.indicators(by_rows(column, sample, f"the covariate {name!r}"))
    return classes.indicators(column)


def _exposed_parameter(fitter: Fitter) -> str:
    name = getattr(fitter.family, "mean_parameter", None)
    if name is None:
        raise TypeError(
            f"exposure multiplies the mean of a Poisson or NegativeBinomial count, and {fitter.family.__name__} is "
            "neither; for another family, pass the logarithm of the exposure as a covariate"
        )
    return name


def records_of(
    fitter: Fitter,
    sample: Data,
    covariates: Mapping[str, object] | None,
    truncated_below: Data | None,
    censored: Data | None,
    omits: bool,
    exposure: Data | None = None,
) -> tuple[AnyArray, Design]:
    """A table of shape (rows, places, *columns), and its design. It is checked unless some part of it is traced."""
    x = as_sample(sample)
    if not isinstance(covariates, Mapping | None):
        raise TypeError("covariates must be a dict from parameters to their tables, such as {'loc': table[['Year']]}")
    columns: dict[str, AnyArray] = {}  # parameters with the same covariate share its column
    classes: dict[str, Classes] = {}
    slopes = []
    for parameter, given in (covariates or {}).items():
        one_of(parameter, "a parameter with covariates", free_parameters(fitter.family, fitter.fixed))
        regressors = {
            name: _for_each_row(values, sample, x.shape, f"the covariate {source!r}")
            for source, column in _named_columns(given).items()
            for name, values in _as_numbers(source, column, sample, len(x), classes).items()
        }
        for name, column in regressors.items():
            known = columns.setdefault(name, column)
            if not is_traced(known, column) and not np.array_equal(known, column, equal_nan=True):
                raise ValueError(f"two parameters have different covariates named {name!r}; name them in a dict")
            slopes.append((parameter, list(columns).index(name)))
        if regressors and not is_traced(regressors) and all(column.size == len(x) for column in regressors.values()):
            _require_independent(parameter, {name: np.ravel(column) for name, column in regressors.items()}, x.dtype)
    design = Design(
        names=tuple(columns),
        slopes=tuple(slopes),
        is_truncated=truncated_below is not None,
        is_censored=censored is not None,
        exposed=None if exposure is None else _exposed_parameter(fitter),
        classes=tuple(classes.values()),
    )

    def optional(given: Data | None, default: float, name: str) -> AnyArray:
        return _for_each_row(default if given is None else given, sample, x.shape, name)

    places = [
        x,
        optional(truncated_below, -np.inf, "truncated_below"),
        optional(censored, False, "censored"),
        optional(exposure, 1.0, "exposure"),
        *columns.values(),
    ]
    xp: ModuleType = jnp if is_traced(places) else np
    records = xp.stack([xp.broadcast_to(xp.asarray(place).astype(x.dtype), x.shape) for place in places], 1)
    if xp is np:
        _check(records, design, omits)
    return records, design
