"""Losses that each come with a deductible, a flag for censoring, an exposure and covariates, in one checked table."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.pytree import is_traced
from jaxrisk.data.constraints import checked
from jaxrisk.data.inputs import as_floats, as_sample, one_of
from jaxrisk.data.labels import by_rows, is_pandas
from jaxrisk.inference.covariates.classes import Classes, classes_in
from jaxrisk.inference.family.checks import free_parameters
from jaxrisk.inference.family.fitter import Fitter

LOSS, FLOOR, CENSORED, EXPOSURE, COVARIATES = range(5)  # the places in a record; the last is the first covariate's


class Design(NamedTuple):
    """What the records hold. Each of the `slopes` is a parameter's name and the number of one of the `names`."""

    names: tuple[str, ...]
    slopes: tuple[tuple[str, int], ...]
    is_truncated: bool
    is_censored: bool
    exposed: str | None = None  # the parameter that is proportional to the exposure
    classes: tuple[Classes, ...] = ()  # their indicators are among the `names`

    @property
    def covariates(self) -> tuple[str, ...]:
        """The names that the user gave."""
        sources = {column: each.name for each in self.classes for column in each.columns}
        return tuple(dict.fromkeys(sources.get(name, name) for name in self.names))

    def columns_at(self, at: Mapping[str, Any]) -> list[Array]:
        """The value of each of the `names`, from that of each of the `covariates`."""
        values = dict(at)
        for each in self.classes:
            values |= each.indicators(at[each.name])
        return [checked(values[name], f"at[{name!r}]") for name in self.names]

    @property
    def parameters(self) -> set[str]:
        return {parameter for parameter, _ in self.slopes}

    @property
    def labels(self) -> list[str]:
        return [f"{parameter}:{self.names[number]}" for parameter, number in self.slopes]


def _for_each_row(given: Any, sample: Any, shape: tuple[int, ...], name: str) -> Any:
    """One number for all, one for each row, or one for each loss; shaped to broadcast against the losses."""
    if np.ndim(given) and len(given) != shape[0]:
        row = min(len(given), shape[0])
        fault = "is missing" if len(given) < shape[0] else "has no loss"
        raise ValueError(f"{name} has {len(given)} rows and the sample {shape[0]}, so its row {row} {fault}")
    values = as_floats(by_rows(given, sample, name), name)
    if values.shape not in ((), shape[:1], shape):
        raise ValueError(
            f"{name} has shape {values.shape}; it needs one number for each row, or the sample's shape {shape}"
        )
    return values.reshape(values.shape + (1,) * (len(shape) - values.ndim))


def _named_columns(given: Any) -> dict[str, Any]:
    """Those without names are called x0, x1 and so on."""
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


def _require_independent(parameter: str, columns: dict[str, np.ndarray], dtype: Any) -> None:
    table = np.stack(list(columns.values()), 1).astype(float)
    table = table[np.isfinite(table).all(1)]
    if not len(table):
        return
    if constant := [name for name, spread in zip(columns, np.ptp(table, axis=0), strict=True) if spread == 0]:
        raise ValueError(
            f"the covariate {constant[0]!r} is constant, and {parameter} has an intercept already; drop it"
        )
    _, sizes, directions = np.linalg.svd((table - table.mean(0)) / table.std(0), full_matrices=False)
    if sizes[-1] < 10 * np.finfo(dtype).eps ** 0.5 * sizes[0]:
        involved = [repr(name) for name, part in zip(columns, directions[-1], strict=True) if abs(part) > 0.01]
        raise ValueError(f"the covariates {', '.join(involved)} of {parameter} are collinear; drop one of them")


def _at_first(faults: np.ndarray) -> tuple[int, ...]:
    return tuple(np.argwhere(faults)[0])


def _check(records: np.ndarray, design: Design, omits: bool) -> None:
    x, floors, censored = records[:, LOSS], records[:, FLOOR], records[:, CENSORED]
    covariates = (f"the covariate {name!r}" for name in design.names)
    for i, name in enumerate(["truncated_below", "censored", "exposure", *covariates], 1):
        faults = (np.isnan(records[:, i]) & (not omits)) | (np.isinf(records[:, i]) & (i != FLOOR))
        if (faults := faults & ~np.isnan(x)).any():
            advice = "; drop that row, or use nan_policy='omit'" * bool(np.isnan(records[:, i][faults][0]))
            raise ValueError(f"{name} holds {records[:, i][faults][0]} at row {_at_first(faults)[0]}{advice}")
    if (faults := (censored != 0) & (censored != 1) & ~np.isnan(censored)).any():
        raise ValueError(
            f"censored holds {censored[faults][0]:g} at row {_at_first(faults)[0]}; it must be True where a loss has "
            "reached its limit, and False elsewhere"
        )
    if (faults := (records[:, EXPOSURE] <= 0) & ~np.isnan(x)).any():
        raise ValueError(
            f"exposure holds {records[:, EXPOSURE][faults][0]:g} at row {_at_first(faults)[0]}, and must be positive; "
            "drop the rows that were never at risk"
        )
    if (faults := x < floors).any():
        raise ValueError(
            f"the loss {x[faults][0]:g} at row {_at_first(faults)[0]} is below its own truncated_below, "
            f"{floors[faults][0]:g}; pass whole losses, with the deductible added to each payment"
        )


def _as_numbers(name: str, column: Any, sample: Any, classes: dict[str, Classes]) -> dict[str, Any]:
    """A column as it is, or the indicators of its classes, which are then entered in `classes`."""
    if (found := classes_in(name, column)) is None:
        return {name: column}
    if classes.setdefault(name, found) != found:
        raise ValueError(f"two parameters have different covariates named {name!r}; name them in a dict")
    is_labelled = is_pandas(column) and len(column) == len(sample)
    return found.indicators(by_rows(column, sample, f"the covariate {name!r}") if is_labelled else column)


def _exposed_parameter(fitter: Fitter) -> str:
    if (name := getattr(fitter.family, "mean_parameter", None)) is None:
        raise TypeError(
            f"exposure multiplies the mean of a Poisson or NegativeBinomial count, and {fitter.family.__name__} is "
            "neither; for another family, pass the logarithm of the exposure as a covariate"
        )
    return name


def records_of(
    fitter: Fitter, sample: Any, covariates: Any, truncated_below: Any, censored: Any, omits: bool, exposure: Any = None
) -> tuple[Any, Design]:
    """A table of shape (rows, places, *columns), and its design."""
    x = as_sample(sample)
    if not isinstance(covariates, Mapping | None):
        raise TypeError("covariates must be a dict from parameters to their tables, such as {'loc': table[['Year']]}")
    columns: dict[str, Any] = {}
    classes: dict[str, Classes] = {}
    slopes = []
    for parameter, given in (covariates or {}).items():
        one_of(parameter, "a parameter with covariates", free_parameters(fitter.family, fitter.fixed))
        own = {
            name: _for_each_row(values, sample, x.shape, f"the covariate {source!r}")
            for source, column in _named_columns(given).items()
            for name, values in _as_numbers(source, column, sample, classes).items()
        }
        for name, column in own.items():
            known = columns.setdefault(name, column)
            if not is_traced(known, column) and not np.array_equal(known, column, equal_nan=True):
                raise ValueError(f"two parameters have different covariates named {name!r}; name them in a dict")
            slopes.append((parameter, list(columns).index(name)))
        if own and not is_traced(own) and all(column.size == len(x) for column in own.values()):
            _require_independent(parameter, {name: np.ravel(column) for name, column in own.items()}, x.dtype)
    design = Design(
        names=tuple(columns),
        slopes=tuple(slopes),
        is_truncated=truncated_below is not None,
        is_censored=censored is not None,
        exposed=None if exposure is None else _exposed_parameter(fitter),
        classes=tuple(classes.values()),
    )
    floors = _for_each_row(-np.inf if truncated_below is None else truncated_below, sample, x.shape, "truncated_below")
    parts = [
        x,
        floors,
        _for_each_row(False if censored is None else censored, sample, x.shape, "censored"),
        _for_each_row(1.0 if exposure is None else exposure, sample, x.shape, "exposure"),
        *columns.values(),
    ]
    xp: Any = jnp if is_traced(parts) else np
    records = xp.stack([xp.broadcast_to(xp.asarray(part).astype(x.dtype), x.shape) for part in parts], 1)
    if xp is np:
        _check(records, design, omits)
    return records, design
