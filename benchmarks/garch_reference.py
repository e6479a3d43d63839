"""The best maximum of a GARCH likelihood that arch, and SciPy from many starts, find. No code is shared with jaxrisk.

Parameters are (mu, omega, the weights of a negative and of a positive shock, beta, 1/df).
"""

import math
import warnings

import numba
import numpy as np
from arch import arch_model
from scipy import optimize, special

_MOST_PERSISTENCE = 1 - 1e-6
_LOW = np.array([-5, 1e-8, 0, 0, 0, 1 / 500])
_HIGH = np.array([5, 100, 2, 2, 1, 1 / 2.05])
_STARTS = [
    (alpha, persistence - alpha)
    for persistence in (0.3, 0.7, 0.9, 0.97, 0.995, 0.9999)
    for alpha in (0.0, 0.005, 0.03, 0.1, 0.25, 0.6, 0.95)
    if alpha < persistence
]


@numba.njit(fastmath=True, error_model="numpy")
def _sums(parameters: np.ndarray, z: np.ndarray, student: bool) -> tuple[float, np.ndarray]:
    """Minus the mean log density without its constant, and the gradient. The presample variance is the mean of e²."""
    mu, omega, down, up, beta, inverse_df = parameters
    df, before, persistence = 1 / inverse_df, np.mean((z - mu) ** 2), (down + up) / 2 + beta
    variance = omega + persistence * before
    slopes = np.array([-2 * persistence * np.mean(z - mu), 1, before / 2, before / 2, before])
    total, gradient = 0.0, np.zeros(6)
    for x in z:
        e = x - mu
        square = e * e / variance
        if student:
            tail, weight = math.log1p(square / (df - 2)), (df + 1) / (df - 2 + square)
            total += math.log(variance) + (df + 1) * tail
            gradient[5] -= df * df * (tail - weight * square / (df - 2))
        else:
            weight = 1.0
            total += math.log(variance) + square
        for i in range(5):
            gradient[i] += (1 - weight * square) / variance * slopes[i]
            slopes[i] *= beta
        gradient[0] -= 2 * weight * e / variance
        alpha = up if e > 0 else down
        slopes[0] -= 2 * alpha * e
        slopes[1] += 1
        slopes[3 if e > 0 else 2] += e * e
        slopes[4] += variance
        variance = omega + alpha * e * e + beta * variance
    return total / (2 * len(z)), gradient / (2 * len(z))


def _mean_loss(parameters: np.ndarray, z: np.ndarray, student: bool) -> tuple[float, np.ndarray]:
    value, gradient = _sums(parameters, z, student)
    if not student:
        return value + math.log(2 * math.pi) / 2, gradient
    df = 1 / parameters[5]
    gradient[5] += df * df * (special.digamma((df + 1) / 2) - special.digamma(df / 2) - 1 / (df - 2)) / 2
    return value - math.lgamma((df + 1) / 2) + math.lgamma(df / 2) + math.log(math.pi * (df - 2)) / 2, gradient


def log_likelihood(x: np.ndarray, mu: float, omega: float, alpha: float, gamma: float, beta: float, df: float) -> float:
    """At parameters in the units of `x`; an infinite df is the normal law."""
    parameters = np.array([mu, omega, alpha, alpha + gamma, beta, 1 / min(df, 500)], float)
    return -len(x) * _mean_loss(parameters, np.ascontiguousarray(x), bool(np.isfinite(df)))[0]


def _feasible(parameters: np.ndarray) -> np.ndarray:
    parameters = np.clip(parameters, _LOW, _HIGH)
    parameters[2:5] /= max(1, parameters[2:5] @ [0.5, 0.5, 1] / _MOST_PERSISTENCE)
    return parameters


def _from_arch(z: np.ndarray, asymmetric: bool, student: bool) -> tuple[np.ndarray, bool]:
    model = arch_model(-z, o=int(asymmetric), dist="t" if student else "normal", rescale=False)
    fit = model.fit(disp="off", backcast=1.0, show_warning=False)
    p = fit.params
    found = [
        -p["mu"],
        p["omega"],
        p["alpha[1]"],
        p["alpha[1]"] + p.get("gamma[1]", 0),
        p["beta[1]"],
        1 / p.get("nu", 8),
    ]
    return _feasible(np.array(found)), fit.convergence_flag == 0


def best_maxima(x: np.ndarray, asymmetric: bool, student: bool) -> tuple[float, float, bool]:
    """The best log likelihood of all, that at arch's parameters, and whether arch converged."""
    z, rng = (x - x.mean()) / x.std(), np.random.default_rng(0)
    places = np.array([0, 1, 2, 3 if asymmetric else 2, 4, 5])
    kept = np.unique(places)
    spread = (places[:, None] == kept).astype(float)
    weights = np.array([0, 0, 0.5, 0.5, 1, 0]) @ spread
    stationary = {"type": "ineq", "fun": lambda free: _MOST_PERSISTENCE - weights @ free, "jac": lambda _: -weights}

    def loss(free: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _mean_loss(spread @ free, z, student)
        return value, gradient @ spread

    def score(parameters: np.ndarray) -> float:
        return -len(z) * (_mean_loss(_feasible(parameters), z, student)[0] + math.log(x.std()))

    def climb(start: np.ndarray) -> float:
        found = optimize.minimize(
            loss,
            start[kept],
            jac=True,
            method="SLSQP",
            bounds=optimize.Bounds(_LOW[kept], _HIGH[kept]),
            constraints=stationary,
            options={"ftol": 1e-10, "maxiter": 150},
        )
        return score(spread @ found.x)

    def start(alpha: float, beta: float) -> np.ndarray:
        tilt = rng.uniform(-1, 1) * asymmetric
        omega = (1 - alpha - beta) * rng.uniform(0.3, 1) + 0.3 * alpha**2
        shocks = [alpha * (1 - tilt), alpha * (1 + tilt)]
        return np.array([rng.normal(0, 0.3 * alpha), omega, *shocks, beta, 1 / rng.uniform(3, 12)])

    with warnings.catch_warnings(action="ignore"):
        theirs, converged = _from_arch(z, asymmetric, student)
        climbs = [climb(theirs), *(climb(start(*pair)) for pair in _STARTS)]
    return np.nanmax([score(theirs), *climbs]), score(theirs), converged
