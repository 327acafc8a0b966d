"""Parts in combinations that no preset has."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtr
from jaxtr.parts import Conic, Method, Tracked
from jaxtr.parts.curvature import (
    BFGS,
    Hessian,
    HessianProducts,
    LimitedMemoryBFGS,
    MemorylessBFGS,
    Scalar,
)
from jaxtr.parts.horizon import AutodiffHorizon, SecantHorizon
from jaxtr.parts.radius import Classic, GradientScaled, Hei, Kamandi, Radius, ShiGuo, Zhang
from jaxtr.parts.reference import Amini, Grippo
from jaxtr.parts.rescue import Backtracking, BarzilaiBorwein, GradientFilter
from jaxtr.parts.subproblem import ClosedForm, Dogleg, NearExact, QuasiNewton, TruncatedCG
from jaxtr.problems import rosenbrock

INDEFINITE = np.array([-0.5, 2.0])


@dataclass(frozen=True)
class Doubling(Radius):
    def init(self, point):
        return Tracked(jnp.ones_like(point.value))

    def update(self, state, trial):
        return Tracked(jnp.where(trial.accepted, 2, 0.25) * trial.step.length)


MIXES = {
    "dogleg on a Hessian": Method(Conic(Hessian(), Dogleg(), SecantHorizon()), radius=Zhang()),
    "near-exact on BFGS": Method(
        Conic(BFGS(), NearExact(), SecantHorizon(), scaling=True),
        Grippo(),
        Hei(),
        BarzilaiBorwein(),
    ),
    "CG on BFGS": Method(Conic(BFGS(), TruncatedCG()), Amini(), Kamandi(), GradientFilter()),
    "limited memory": Method(
        Conic(LimitedMemoryBFGS(), QuasiNewton()), radius=Classic(), rescue=Backtracking()
    ),
    "a new rule": Method(Conic(Hessian(), Dogleg(), AutodiffHorizon()), radius=Doubling()),
}


@pytest.mark.parametrize("name", MIXES)
def test_mix_solves_from_an_indefinite_start(name):
    result = jaxtr.minimize(rosenbrock, INDEFINITE, method=MIXES[name], max_steps=500)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


def test_a_rescue_keeps_to_bounds():
    method = Method(Conic(MemorylessBFGS(), TruncatedCG()), Grippo(), Classic(), BarzilaiBorwein())
    result = jaxtr.minimize(rosenbrock, INDEFINITE, method=method, bounds=(-2, 0.5), gtol=1e-7)
    assert result.success
    np.testing.assert_allclose(result.x, [0.5, 0.25], atol=1e-6)


def test_a_product_made_by_the_radius_rule_is_counted():
    method = Method(Conic(HessianProducts(), ClosedForm()), radius=ShiGuo(newton=False))
    result = jaxtr.minimize(rosenbrock, INDEFINITE, method=method, max_steps=7)
    assert result.nhev == 2 * 7


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda: Conic(HessianProducts(), Dogleg()), "Dogleg needs .* solve"),
        (lambda: Conic(LimitedMemoryBFGS(), ClosedForm()), "ClosedForm needs .* product"),
        (lambda: Conic(MemorylessBFGS(), NearExact()), "NearExact needs .* factor"),
        (lambda: Conic(Scalar(), ClosedForm(), AutodiffHorizon()), "not exact"),
        (lambda: Method(Conic(HessianProducts(), TruncatedCG()), radius=ShiGuo()), "solve"),
        (lambda: replace(MIXES["limited memory"], radius=GradientScaled()), "norm"),
    ],
)
def test_refuses_what_cannot_work(build, reason):
    with pytest.raises(ValueError, match=reason):
        build()


@pytest.mark.parametrize("rescue", [GradientFilter(), Backtracking(), BarzilaiBorwein()])
def test_rescues_refuse_constraints(rescue):
    method = replace(jaxtr.methods.exact_penalty(), rescue=rescue)
    with pytest.raises(ValueError, match="objective alone"):
        jax.eval_shape(lambda: jaxtr.minimize(rosenbrock, INDEFINITE, method=method, eq=jnp.sum))
