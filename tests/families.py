"""Laws for the tests, each with SciPy's version of it, and a family as a user would write it."""

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxrisk as risk


class UsersWeibull(risk.Law):
    """No support, no sf and no roles: the least that a user can give."""

    constraints = {"shape": "positive", "scale": "positive"}

    def log_prob(self, x):
        z = x / self.scale
        return jnp.log(self.shape / self.scale) + (self.shape - 1) * jnp.log(z) - z**self.shape

    def cdf(self, x):
        return 1 - jnp.exp(-((x / self.scale) ** self.shape))


FAMILIES = {
    "exponential": (risk.Exponential, (0.7,), stats.expon(scale=1 / 0.7)),
    "gamma": (risk.Gamma, (2.5, 1.5), stats.gamma(2.5, scale=1 / 1.5)),
    "lomax": (risk.Lomax, (4.5, 2.0), stats.lomax(4.5, scale=2.0)),
    "normal": (risk.Normal, (1.0, 2.0), stats.norm(1.0, 2.0)),
    "student": (risk.StudentT, (4.5, 1.0, 2.0), stats.t(4.5, 1.0, 2.0)),
    "lognormal": (risk.LogNormal, (0.3, 0.6), stats.lognorm(0.6, scale=np.exp(0.3))),
    "gumbel": (risk.Gumbel, (1.0, 2.0), stats.gumbel_r(1.0, 2.0)),
    "gev": (risk.GEV, (1.0, 2.0, 0.15), stats.genextreme(-0.15, 1.0, 2.0)),
    "gpd": (risk.GPD, (1.0, 2.0, -0.2), stats.genpareto(-0.2, 1.0, 2.0)),
    "weibull": (UsersWeibull, (1.7, 2.0), stats.weibull_min(1.7, scale=2.0)),
}
# SciPy's estimates, in the order of our parameters.
SCIPY_FITS = {
    "exponential": lambda x: [1 / x.mean()],
    "gamma": lambda x: (lambda a, _, s: [a, 1 / s])(*stats.gamma.fit(x, floc=0)),
    "lomax": lambda x: stats.lomax.fit(x, floc=0)[::2],
    "normal": stats.norm.fit,
    "student": stats.t.fit,
    "lognormal": lambda x: stats.norm.fit(np.log(x)),
    "gumbel": stats.gumbel_r.fit,
    "gev": lambda x: (lambda c, loc, s: [loc, s, -c])(*stats.genextreme.fit(x)),
    "gpd": lambda x: (lambda c, loc, s: [loc, s, c])(*stats.genpareto.fit(x, floc=x.min())),
    "weibull": lambda x: stats.weibull_min.fit(x, floc=0)[::2],
}
# SciPy's law, from our parameters.
IN_SCIPY = {
    "exponential": lambda rate: stats.expon(0, 1 / rate),
    "gamma": lambda shape, rate: stats.gamma(shape, 0, 1 / rate),
    "lomax": lambda shape, scale: stats.lomax(shape, 0, scale),
    "normal": stats.norm,
    "student": stats.t,
    "lognormal": lambda mu, sigma: stats.lognorm(sigma, 0, np.exp(mu)),
    "gumbel": stats.gumbel_r,
    "gev": lambda loc, scale, shape: stats.genextreme(-shape, loc, scale),
    "gpd": lambda loc, scale, shape: stats.genpareto(shape, loc, scale),
    "weibull": lambda shape, scale: stats.weibull_min(shape, 0, scale),
}
# The θ from which E exp(θX) diverges; 0 for a heavy tail. A family for which it never does is left out.
TAIL_RATES = {"exponential": 0.7, "gamma": 1.5, "gumbel": 0.5, "lomax": 0, "student": 0, "lognormal": 0, "gev": 0}


def law_and_peer(name):
    family, parameters, peer = FAMILIES[name]
    return family(*parameters), peer


def central_difference(fn, point, step=1e-5):
    point = np.asarray(point, float)
    return np.array([(fn(point + h) - fn(point - h)) / (2 * step) for h in step * np.eye(len(point))])
