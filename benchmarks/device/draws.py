"""The draws that a key gives, against those of the release 2a01e05."""

import numpy as np

import jaxrisk as risk

_COUNT = 1000


def _laws() -> dict[str, risk.Law]:
    return {
        "normal": risk.Normal(1.0, 2.0),
        "exponential": risk.Exponential(2.0),
        "gumbel": risk.Gumbel(1.0, 2.0),
        "gamma": risk.Gamma(2.5, 1.5),
        "student": risk.StudentT(4.5, 1.0, 2.0),
        "poisson": risk.Poisson(40.0),
    }


# What `weighted_sums` gives under that release, on a CPU.
_RELEASED = {
    "float64": {
        "normal": 516892.186693394,
        "exponential": 240502.67972582302,
        "gumbel": 1036535.822772919,
        "gamma": 832142.1457939438,
        "student": 502876.64458247914,
        "poisson": 19938416.0,
    },
    "float32": {
        "normal": 478017.6139668822,
        "exponential": 241503.65533817705,
        "gumbel": 1037285.2271341681,
        "gamma": 838862.8799693137,
        "student": 404306.3189314008,
        "poisson": 19918415.0,
    },
}


def weighted_sums() -> dict[str, float]:
    """Each law's draws times their places in the sample, summed; so a change of order shows too."""
    key, places = np.zeros(2, np.uint32), np.arange(1.0, _COUNT + 1)
    return {name: float(np.asarray(law.sample(key, _COUNT), float) @ places) for name, law in _laws().items()}


def changed(precision: str) -> list[str]:
    """The laws whose draws differ by more than rounding."""
    tolerance, released = 100 * np.finfo(precision).eps, _RELEASED[precision]
    return [name for name, found in weighted_sums().items() if not abs(found / released[name] - 1) < tolerance]
