"""Laws for the tests, each with SciPy's version of it, and a family as a user would write it."""

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxrisk as risk


class Weibull(risk.Law):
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
    "weibull": (Weibull, (1.7, 2.0), stats.weibull_min(1.7, scale=2.0)),
}


def law_and_peer(name):
    family, parameters, peer = FAMILIES[name]
    return family(*parameters), peer


def central_difference(fn, point, step=1e-5):
    point = np.asarray(point, float)
    return np.array([(fn(point + h) - fn(point - h)) / (2 * step) for h in step * np.eye(len(point))])
