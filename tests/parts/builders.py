"""Records made by hand, so that a part can be tested without a solve."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxtr._problem.problem import Problem
from jaxtr.parts import Point, Step, Trial


def point(x, value, grad):
    grad = jnp.array(grad, float)
    return Point(jnp.array(x, float), jnp.array(value, float), grad, jnp.max(jnp.abs(grad)))


def point_on(fun, x):
    return point(x, *jax.value_and_grad(fun)(jnp.array(x, float)))


def problem_at(start):
    return Problem(jnp.sum, start.x, float(np.finfo(float).eps))


def trial(old, new, *, ratio=1.0, accepted=True, rescued=False, radius=10.0, allowance=0.0):
    """The trial of the step between two points."""
    vector, no = new.x - old.x, jnp.array(False)
    step = Step(vector, jnp.array(1.0), jnp.linalg.norm(vector), jnp.array(radius), no, no)
    judged = (allowance, ratio, ratio, accepted, rescued)
    return Trial(old, new, step, old.value - new.value, *map(jnp.array, judged))


def conic_model(step, grad, matrix, horizon):
    w = step / (1 - horizon @ step)
    return grad @ w + w @ matrix @ w / 2
