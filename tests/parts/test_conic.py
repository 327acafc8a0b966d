"""The default method's own parts: the autodiff horizon, the correction and limited memory."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtr
from jaxtr._problem.problem import Problem
from jaxtr.parts import Point, Step, Trial
from jaxtr.parts.curvature import LimitedMemoryBFGS, Secant
from jaxtr.parts.horizon import TaylorHorizon
from jaxtr.parts.radius import Interpolated

pytestmark = pytest.mark.usefixtures("standard_promotion")


def conic(x):
    stretched = x / (1 - 0.3 * x)
    return jnp.sum(stretched**2 / 2 - 0.6 * stretched)


def one_unbounded_step(fun, x0, **options):
    method = jaxtr.methods.conic_newton(dense=True, **options)
    return jaxtr.minimize(fun, x0, method=replace(method, radius=Interpolated(10.0)), max_steps=1).x


def point_of(fun, x):
    value, grad = jax.value_and_grad(fun)(x)
    return Point(x, value, grad, abs(grad).max())


def accepted(old, new):
    step = Step(new.x - old.x, 1.0, 1.0, 1.0, False, False)
    return Trial(old, new, step, old.value - new.value, 0.0, 1.0, 1.0, jnp.array(True), False)


def test_the_autodiff_horizon_minimises_a_conic_in_one_step():
    minimiser = 0.6 / (1 + 0.3 * 0.6)
    np.testing.assert_allclose(one_unbounded_step(conic, 0.0), minimiser, rtol=1e-12)
    newton = -jax.grad(conic)(0.0) / jax.hessian(conic)(0.0)
    assert abs(newton - minimiser) > 0.1


def test_the_correction_follows_a_curved_valley():
    def valley(x):
        return 1e4 * (x[1] - x[0] ** 2) ** 2 + (x[0] - 0.5) ** 2

    x = one_unbounded_step(valley, jnp.zeros(2), scaling=False)
    np.testing.assert_allclose(x, [0.5, 0.25], atol=1e-12)


def test_the_taylor_horizon_teaches_a_conic_its_own_second_derivative():
    old, new = point_of(conic, jnp.array([-0.5])), point_of(conic, jnp.array([0.2]))
    _, secant = TaylorHorizon().update((), accepted(old, new))
    np.testing.assert_allclose(secant.change, jax.hessian(conic)(new.x) @ secant.step, rtol=1e-10)


def test_limited_memory_is_bfgs_on_the_latest_pairs():
    random = np.random.default_rng(0)
    root = random.normal(size=(12, 6))
    steps = random.normal(size=(7, 6))
    changes = steps @ root.T @ root + 0.1 * random.normal(size=steps.shape)
    point = point_of(jnp.sum, jnp.ones(6))
    curvature, problem = LimitedMemoryBFGS(memory=3), Problem(jnp.sum, point.x, 1e-16)
    learn = jax.jit(lambda state, secant: curvature.learn(state, secant, accepted(point, point)))
    state = curvature.init(problem, point)
    for pair in zip(steps, changes, strict=True):
        state = learn(state, Secant(*pair))

    inverse = np.eye(6) * (steps[-1] @ changes[-1]) / (changes[-1] @ changes[-1])
    for step, change in zip(steps[-3:], changes[-3:], strict=True):
        projector = np.eye(6) - np.outer(step, change) / (step @ change)
        inverse = projector @ inverse @ projector.T + np.outer(step, step) / (step @ change)
    solve = curvature.quadratic(state, problem, point)[0].solve
    np.testing.assert_allclose(solve(point.grad), inverse @ point.grad, rtol=1e-10)
