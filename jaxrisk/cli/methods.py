"""The estimators behind `--method`, and the file that they are applied to."""

import dataclasses
import functools
from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence

import jaxrisk as risk
from jaxrisk.estimators.estimator import Estimator
from jaxrisk.io.losses import read_losses
from jaxrisk.io.options import Options
from jaxrisk.io.reading import Reading
from jaxrisk.measures.measure import Measure
from jaxrisk.timeseries.models.model import Volatility

Builder = Callable[[Mapping[str, Measure], Namespace], Estimator]


def _empirical(measure: Mapping[str, Measure], options: Namespace) -> Estimator:
    return risk.Empirical(measure)


def _interval(options: Namespace) -> str:
    """A backtest has no `--interval` and reads no intervals, so it gets the cheapest."""
    return getattr(options, "interval", "delta")


def _peaks(measure: Mapping[str, Measure], options: Namespace) -> Estimator:
    return risk.PeaksOverThreshold(measure, tail=options.tail, interval=_interval(options))


_MODELS: dict[str, Callable[..., Volatility]] = {
    "garch": risk.Garch,
    "gjr": functools.partial(risk.Garch, asymmetric=True),
    "egarch": risk.Egarch,
    "aparch": risk.Aparch,
}
# For each ending of a model's name: the estimator for its residuals, or None for the model's own law; and that law.
_ENDINGS: dict[str, tuple[Builder | None, str]] = {
    "": (None, "normal"),
    "-t": (None, "student"),
    "-skew-t": (None, "skew-student"),
    "-fhs": (_empirical, "normal"),
    "-pot": (_peaks, "normal"),
}


def _filtered(model: Callable[..., Volatility] | None, inner: Builder | None, innovations: str = "normal") -> Builder:
    """`inner` on the residuals, or else the model's own law. Without a model it is EWMA."""

    def build(measure: Mapping[str, Measure], options: Namespace) -> Estimator:
        volatility = risk.Ewma(options.decay) if model is None else model(innovations=innovations, mean=options.mean)
        has_likelihood = not inner and model is not None and options.horizon == 1
        return risk.Filtered(
            inner(measure, options) if inner else measure,
            volatility,
            parametric=not inner,
            horizon=options.horizon,
            interval=_interval(options) if has_likelihood else "best",
        )

    return build


_PLAIN: dict[str, Builder] = {
    "empirical": _empirical,
    "bootstrap": lambda measure, options: risk.Bootstrap(
        measure, options.resamples, method="bca", block=options.bootstrap_block
    ),
    "bootstrap-tail": lambda measure, options: risk.Bootstrap(measure, options.resamples, tail=options.tail),
    "normal": lambda measure, options: risk.PlugIn(measure, risk.Normal, interval=_interval(options)),
    "student-t": lambda measure, options: risk.PlugIn(measure, risk.StudentT, interval=_interval(options)),
    "pot": _peaks,
    "g-var": lambda measure, options: risk.MaxMean(measure, "auto" if options.block is None else options.block),
    "ewma": _filtered(None, None),
    "ewma-fhs": _filtered(None, _empirical),
}
_FITTED = {
    name + ending: _filtered(model, inner, innovations)
    for name, model in _MODELS.items()
    for ending, (inner, innovations) in _ENDINGS.items()
}
METHODS = _PLAIN | _FITTED
METHOD_NAMES = f"{', '.join(_PLAIN)}; or {', '.join(_MODELS)}, alone or followed by {', '.join(list(_ENDINGS)[1:])}"


def _uses_interval(estimator: Estimator, interval: str) -> bool:
    """Whether it has this interval, or the estimator that it wraps has."""
    inner = getattr(estimator, "estimator", None)
    return interval in (getattr(estimator, "interval", None), getattr(inner, "interval", None))


def chosen_estimators(options: Namespace, other_levels: Sequence[float] = ()) -> dict[str, Estimator]:
    """For each method, its estimator of "var" and "es", and of VaR at each further level under that level's name."""
    measures = {"var": risk.VaR(options.level), "es": risk.ES(options.level)}
    measures |= {str(level): risk.VaR(level) for level in other_levels}
    estimators = {name: METHODS[name](measures, options) for name in options.method or ["empirical"]}
    static = [name for name, estimator in estimators.items() if not hasattr(estimator, "horizon")]
    if options.horizon != 1 and static:
        raise ValueError(
            f"--horizon needs a volatility model, which {static[0]} is not; use --method garch-fhs, for example"
        )
    if options.mean != "constant" and not estimators.keys() & _FITTED:
        raise ValueError("--mean needs a fitted volatility model; use --method garch, for example")
    interval = getattr(options, "interval", "best")
    if interval != "best" and not any(_uses_interval(estimator, interval) for estimator in estimators.values()):
        raise ValueError("--interval needs a method that fits a likelihood, such as student-t, pot or a one-day garch")
    return estimators


def read_file(options: Namespace) -> Reading:
    flags = {field.name: getattr(options, field.name) for field in dataclasses.fields(Options)}
    return read_losses(options.file, **flags).announced()
