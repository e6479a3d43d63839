"""The released modules that have moved. Imports and pickles that name them keep working.

Nothing is loaded until it is asked for. A finder on `sys.meta_path` answers an import of an old name with the module
that now holds its contents. A package's `__getattr__` does the same for `jaxrisk.volatility.garch` as an expression.
"""

import importlib
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

# (old package, new package): the modules that have kept their own names.
_MOVED = {
    ("backtests", "backtests.statistics"): "clustering coverage hits multinomial outcome runs shortfall tail_null",
    ("core", "data"): "columns constraints inputs labels level padding sample",
    ("core.compilation", "compilation"): "cache folder formulas jit kernels naming programs",
    ("core.compilation", "core.user_code"): "jaxprs",
    ("core", "compilation"): "derivatives",
    ("core", "reporting"): "named status tables",
    ("engine", "execution"): "chunks columns hosts progress runner",
    ("engine", "core"): "memory",
    ("engine", "studies"): "storage",
    ("estimators", "fitting"): "comparison delta distance family_fit fit from_fits joint_fit record_fit",
    ("estimators", "results"): "estimate",
    ("inference", "inference.bayes"): "bayesian conjugate posterior",
    ("inference", "inference.tails"): "clusters tail tail_posterior",
    ("inference", "inference.family"): "coordinates fitter likelihood moments",
    ("inference", "inference.multivariate"): "dependence joint",
    ("inference", "inference.intervals"): "likelihood_interval profile surface",
    ("inference", "fitting"): "nested",
    ("inference", "inference.covariates"): "records regression",
    ("io", "io.columns"): "alarms body codes holdings meaning observations periods",
    ("io", "io.files"): "archives delimited formats",
    ("io", "io.layout"): "breaks calendars sections selection symbols table totals",
    ("io", "io.parsing"): "cells grid numbers spellings text",
    ("io", "io.timestamps"): "clocks dates stamps",
    ("laws", "laws.combinations"): "affine mixture scenarios spliced",
    ("laws", "laws.families"): "exponential gamma gev gpd gumbel lognormal lomax normal student",
    ("laws", "laws.sets"): "gnormal worstcase",
    ("market", "factors"): "bayesian_normal dynamic_student plugin_normal",
    ("market", "portfolios"): "bonds contributions least_risk minimize",
    ("market", "timeseries.models"): "ewma garch",
    ("measures", "data"): "level",
    ("numerics", "core"): "version",
    ("processes", "timeseries"): "paths process",
    ("studies", "studies.checkpoint"): "identity",
    ("studies", "studies.describing"): "description",
    ("studies", "studies.statistics"): "summary tally",
    ("volatility", "timeseries.models"): "aparch egarch ewma garch garch_process linear model",
    ("volatility", "timeseries.estimation"): "dynamics filter likelihood result scoring space ties uncertainty",
    ("volatility", "timeseries"): "innovations recursion",
}
_RENAMED = {
    "core.compilation.user_code": "core.user_code.watching",
    "core.compilation.variants": "core.platform",
    "engine.checkpoint": "studies.checkpoint.folder",
    "estimators.doubts": "estimators.coverage_warnings",
    "factors.factor_model": "factors.historical",
    "inference.families": "inference.family.checks",
    "inference.family_surface": "inference.family.surface",
    "market.factor_model": "factors.historical",
    "market.volatility": "timeseries.models.model",
    "numerics.order.leaders": "numerics.order.top_k",
    "numerics.order.marks": "numerics.order.bit_set",
    "numerics.solvers.ridge": "numerics.solvers.profile_path",
    "numerics.solvers.ridge_step": "numerics.solvers.sqp_step",
    "results.fitted": "results.fit",
    "studies.evidence": "studies.checkpoint.fingerprint",
    "volatility.passes": "timeseries.estimation.scoring",
    "volatility.process": "timeseries.volatility_process",
}
_FORMER_PACKAGES = ("core.compilation", "engine", "market", "processes", "volatility")


def _new_names() -> dict[str, str]:
    pairs = dict(_RENAMED)
    for (old, new), modules in _MOVED.items():
        pairs |= {f"{old}.{module}": f"{new}.{module}" for module in modules.split()}
    return {f"jaxrisk.{old}": f"jaxrisk.{new}" for old, new in pairs.items()}


_NEW_NAMES = _new_names()
_OLD_NAMES = {*_NEW_NAMES, *(f"jaxrisk.{package}" for package in _FORMER_PACKAGES)}


class _OldNames(MetaPathFinder, Loader):
    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if fullname not in _OLD_NAMES:
            return None
        return ModuleSpec(fullname, self, is_package=fullname not in _NEW_NAMES)

    def exec_module(self, module: ModuleType) -> None:
        """An import gives whatever stands in `sys.modules` once this has run."""
        if module.__name__ in _NEW_NAMES:
            sys.modules[module.__name__] = importlib.import_module(_NEW_NAMES[module.__name__])
        else:
            _import_on_access(module)


def _import_on_access(package: ModuleType) -> None:
    def old_module(name: str) -> ModuleType:
        if f"{package.__name__}.{name}" not in _OLD_NAMES:
            raise AttributeError(f"module {package.__name__!r} has no attribute {name!r}")
        return importlib.import_module(f"{package.__name__}.{name}")

    vars(package)["__getattr__"] = old_module


def install() -> None:
    """Call it once the package's own modules have been imported."""
    sys.meta_path.append(_OldNames())
    for name in {old.rpartition(".")[0] for old in _OLD_NAMES} & sys.modules.keys():
        _import_on_access(sys.modules[name])
