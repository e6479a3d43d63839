"""Parametric families of continuous laws, one to a file. `weibull.py` is a good one to start from.

A family needs `constraints`, `log_prob` and `cdf` or `cdf_and_sf`. Every other method replaces a numerical default of
`Law` by a closed form. The formulas need not check their input or the support, since `laws/guards.py` wraps them.

Three habits recur:

- A level comes as both `p` and `tail` = 1 − p, since either may be too small to recover from the other.
- An argument at which a formula fails is replaced before the formula, and the result after it. One `jnp.where` alone
  would still send NaN into the gradient.
- Densities multiply by `1 / scale`, which divides once for each law rather than once for each observation.
"""
