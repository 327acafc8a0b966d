import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtr
from jaxtr.problems import HOCK_SCHITTKOWSKI

PROBLEMS = list(HOCK_SCHITTKOWSKI.values())
VARIABLES, EQUATIONS = 5, 3


def padded(vector, size):
    return jnp.pad(jnp.ravel(vector), (0, size - vector.size))


@jax.jit
def solve(start, index):
    """One program for all the problems. Unused variables and equations change no step."""
    funs = [lambda x, p=p: p.fun(x[: p.x0.size]) for p in PROBLEMS]
    eqs = [lambda x, p=p: padded(p.eq(x[: p.x0.size]), EQUATIONS) for p in PROBLEMS]
    return jaxtr.minimize(
        lambda x: jax.lax.switch(index, funs, x),
        start,
        eq=lambda x: jax.lax.switch(index, eqs, x),
        method="exact_penalty",
        gtol=1e-6,
    )


def test_yu_and_yus_problems_take_at_most_500_evaluations():
    results = [solve(padded(p.x0, VARIABLES), index) for index, p in enumerate(PROBLEMS)]

    for problem, result in zip(PROBLEMS, results, strict=True):
        minima = np.array([problem.minimum, *problem.other_minima])
        assert result.success, problem.name
        assert np.isclose(result.fun, minima, rtol=1e-6, atol=1e-6).any(), problem.name
    assert sum(result.nfev for result in results) <= 500


def test_dependent_and_inconsistent_equations_in_float32():
    def project(sums):
        return jaxtr.minimize(
            lambda x: x @ x,
            jnp.float32([3, 0]),
            eq=lambda x: x.sum() - sums,
            method="exact_penalty",
        )

    result = jax.vmap(project)(jnp.float32([[1, 1], [1, 2]]))

    np.testing.assert_array_equal(result.status, [jaxtr.Status.CONVERGED, jaxtr.Status.INFEASIBLE])
    np.testing.assert_allclose(result.x[0], 0.5, atol=1e-4)
    np.testing.assert_allclose(result.multipliers.eq[0].sum(), 1, atol=1e-4)


@pytest.mark.parametrize("options", [{"ineq": lambda x: x}, {"bounds": (0, 1)}])
def test_inequalities_and_bounds_are_refused(options):
    with pytest.raises(ValueError, match="exact_penalty cannot take"):
        jaxtr.minimize(jnp.sum, jnp.ones(2), method="exact_penalty", **options)
