"""The released modules that have moved. Imports that name them keep working."""

import importlib
import sys
import types

_MOVED = {
    **{
        f"laws.{name}": f"laws.families.{name}"
        for name in ("exponential", "gamma", "gev", "gpd", "gumbel", "lognormal", "lomax", "normal", "student")
    },
    **{f"laws.{name}": f"laws.combinations.{name}" for name in ("affine", "mixture", "scenarios", "spliced")},
    **{f"laws.{name}": f"laws.sets.{name}" for name in ("gnormal", "worstcase")},
    **{f"market.{name}": f"portfolios.{name}" for name in ("bonds", "contributions", "least_risk", "minimize")},
    **{
        f"market.{name}": f"factors.{name}"
        for name in ("bayesian_normal", "dynamic_student", "factor_model", "plugin_normal")
    },
    "core.compilation.variants": "core.platform",
    "engine.memory": "core.memory",
    "estimators.estimate": "results.estimate",
    "measures.level": "core.level",
    "market.ewma": "volatility.ewma",
    "market.garch": "volatility.garch",
    "market.volatility": "volatility.model",
    "numerics.version": "core.version",
    "volatility.passes": "volatility.scoring",
}


def install() -> None:
    """Register each old name for the module that now holds its contents."""
    market = types.ModuleType("jaxrisk.market")
    market.__path__ = []
    for name, module in [("market", market), *((old, _load(new)) for old, new in _MOVED.items())]:
        sys.modules[f"jaxrisk.{name}"] = module
        parent, _, child = f"jaxrisk.{name}".rpartition(".")
        setattr(sys.modules[parent], child, module)


def _load(name: str) -> types.ModuleType:
    return importlib.import_module(f"jaxrisk.{name}")
