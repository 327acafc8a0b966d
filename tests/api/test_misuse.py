"""A misuse raises before anything is compiled, and names the argument."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxtr
from jaxtr.problems import rosenbrock

HUGE = np.zeros(100_000)
CASES = {
    "vector output": ({"fun": lambda x: x}, "fun must return a scalar.*least_squares"),
    "tuple output": ({"fun": lambda x: (x[0], x)}, "has_aux=True"),
    "no aux": ({"has_aux": True}, "has_aux=True.*pair"),
    "complex output": ({"fun": lambda x: x[0].astype(complex)}, "fun must return a real"),
    "NumPy objective": ({"fun": lambda x: np.sum(np.sin(x))}, "fun.*jax.numpy"),
    "not callable": ({"eq": [1, 2]}, "eq must be a function"),
    "unknown method": ({"method": "bfgs"}, "method 'bfgs'.*conic_newton"),
    "negative tolerance": ({"gtol": -1.0}, "gtol must be a non-negative"),
    "NaN tolerance": ({"gtol": np.nan}, "gtol must be a non-negative"),
    "negative limit": ({"max_steps": -1}, "max_steps must be at least 0"),
    "fractional limit": ({"max_steps": 2.5}, "max_steps must be an integer"),
    "no lanes": ({"lanes": 0}, "lanes must be at least 1"),
    "bounds as triples": ({"bounds": (0, 1, 2)}, "bounds must be a pair"),
    "bounds of the wrong shape": ({"bounds": (np.zeros(3), 1)}, "bounds.*does not fit x0"),
    "bounds of the wrong tree": ({"bounds": ({"a": 0}, 1)}, "bounds.*does not fit x0"),
    "crossed bounds": ({"bounds": (1, 0)}, "bounds: lower must not exceed upper"),
    "zero scale": ({"x_scale": 0.0}, "x_scale must be positive"),
    "eq refused": ({"eq": jnp.sum, "method": "conic_lbfgs"}, "cannot take eq.*auto"),
    "bounds refused": ({"bounds": (0, 1), "method": "simple_conic"}, "cannot take bounds"),
    "no residuals": ({"method": "gauss_newton"}, "least_squares"),
    "no floats": ({"x0": np.arange(2)}, "x0 holds no floating-point"),
    "too dense": ({"x0": HUGE, "method": jaxtr.methods.conic_newton(dense=True)}, "method.*GiB"),
}


@pytest.mark.parametrize(("changes", "message"), CASES.values(), ids=CASES)
def test_misuse(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxtr.minimize(**({"fun": rosenbrock, "x0": np.zeros(2)} | changes))


def test_an_unknown_loss():
    with pytest.raises(ValueError, match=r"loss 'l2'.*huber"):
        jaxtr.least_squares(lambda x: x, 1.0, loss="l2")
