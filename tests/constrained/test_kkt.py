"""Every KKT solver agrees with NumPy, on a chain with equalities and slacks."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import null_space

import jaxtr
from jaxtr._api.options import check
from jaxtr._calls.posing import prepare
from jaxtr._calls.reading import read
from jaxtr._calls.sparsity import with_structure
from jaxtr._constrained.kkt.dense import Condensed
from jaxtr._constrained.kkt.interface import BarrierHessian, Jacobian
from jaxtr._constrained.kkt.null_space import NullSpace
from jaxtr._constrained.kkt.sparse import Banded, SparseKKT
from jaxtr._linalg.matrices import Full

pytestmark = pytest.mark.usefixtures("standard_promotion")

SIZE, EQUALITIES, SLACKS = 12, 5, 11
FORMS = {
    "orthogonal": lambda _: NullSpace(),
    "condensed": lambda _: Condensed(),
    "in span": lambda _: Condensed(in_span=True),
    "sparse": SparseKKT,
    "banded": Banded,
}


def objective(x):
    return jnp.sum(jnp.cos(x[1:] * x[:-1]))


def eq(x):
    """The last is the sum of the first two."""
    own = x[::3] * x[1::3] + jnp.sin(x[2::3])
    return jnp.append(own, own[0] + own[1])


def ineq(x):
    return x[1:] ** 2 - x[:-1]


@functools.cache
def program(name):
    call = check(objective, np.ones(SIZE), eq=eq, ineq=ineq, sparsity=True)
    posed, operands, _ = prepare(with_structure(read(*call)).inputs, None)
    problem = posed.problem(operands)
    kkt = FORMS[name](problem.structure)

    @jax.jit
    def solve(x, multipliers, rows, scale, diagonal, softness, shift, top, bottom):
        jacobian = kkt.prepared(Jacobian(kkt.linearise(problem, x)[1], rows, scale))
        weights = scale[:SIZE]
        hessian = BarrierHessian(kkt.hessian(problem, x, multipliers), weights, diagonal, weights)
        factor = kkt.system(jacobian, hessian, softness).factorise(shift)
        return factor.positive, *factor.step(top, bottom)

    return solve


@jax.jit
def derivatives(x, multipliers):
    constraints = lambda x: jnp.concatenate([eq(x), ineq(x)])  # noqa: E731
    lagrangian = lambda x: objective(x) - multipliers @ constraints(x)  # noqa: E731
    return jax.jacobian(constraints)(x), jax.hessian(lagrangian)(x)


def draw(seed):
    """The inputs of a KKT solver, and then `A` and `W` in full."""
    random = np.random.default_rng(seed)
    x, multipliers = random.normal(size=SIZE), random.normal(size=EQUALITIES + SLACKS)
    rows, scale, diagonal = (
        np.exp(random.normal(size=count + SLACKS)) for count in (EQUALITIES, SIZE, SIZE)
    )
    slopes, curvature = map(np.asarray, derivatives(x, multipliers))
    slacks = -np.eye(len(rows), SLACKS, -EQUALITIES)
    matrix = np.hstack([rows[:, None] * slopes, slacks]) * scale
    hessian = np.pad(curvature, (0, SLACKS)) * np.outer(scale, scale) + np.diag(diagonal)
    return (x, multipliers, rows, scale, diagonal), matrix, hessian


def least_curvature(matrix, hessian):
    basis = null_space(matrix)
    return np.linalg.eigvalsh(basis.T @ hessian @ basis)[0]


@pytest.mark.parametrize("name", FORMS)
@pytest.mark.parametrize("seed", range(5))
def test_a_step_solves_the_system_though_a_row_is_dependent(name, seed):
    inputs, matrix, hessian = draw(seed)
    shift = max(-least_curvature(matrix, hessian), 0) + 0.5
    top, reached = np.random.default_rng(seed).normal(size=(2, SIZE + SLACKS))

    positive, vector, multipliers = program(name)(*inputs, 0.0, shift, top, matrix @ reached)

    assert positive
    forces = hessian @ vector + shift * vector - matrix.T @ multipliers
    np.testing.assert_allclose(forces, top, atol=1e-6)
    np.testing.assert_allclose(matrix @ vector, matrix @ reached, atol=1e-6)


@pytest.mark.parametrize("name", FORMS)
@pytest.mark.parametrize("seed", range(5))
def test_the_inertia_turns_where_the_null_space_stops_curving_down(name, seed):
    inputs, matrix, hessian = draw(seed)
    zeros, least = (
        (np.zeros(SIZE + SLACKS), np.zeros(len(matrix))),
        least_curvature(matrix, hessian),
    )

    below, above = (program(name)(*inputs, 0.0, step - least, *zeros)[0] for step in (-0.01, 0.01))

    assert above and not below


@pytest.mark.parametrize("name", FORMS)
def test_soft_constraints_are_part_of_the_curvature(name):
    inputs, matrix, hessian = draw(0)
    whole = hessian + matrix.T @ matrix / 0.3
    shift, top = 1 + abs(np.linalg.eigvalsh(whole)[0]), np.arange(SIZE + SLACKS, dtype=float)

    _, vector, _ = program(name)(*inputs, 0.3, float(shift), top, np.zeros(len(matrix)))

    expected = np.linalg.solve(whole + shift * np.eye(len(top)), top)
    np.testing.assert_allclose(vector, expected, rtol=1e-6, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float64])
@pytest.mark.parametrize("sparsity", [False, True])
def test_a_few_dense_constraints_of_which_one_is_dependent(sparsity, dtype):
    random = np.random.default_rng(0)
    rows, target = random.normal(size=(10, 120)), random.normal(size=120)
    rows[-1] = rows[0] - 2 * rows[1]
    nearest = target - np.linalg.pinv(rows) @ (rows @ target)
    rows, target = rows.astype(dtype), target.astype(dtype)
    result = jaxtr.minimize(
        lambda x: jnp.sum((x - target) ** 2),
        jnp.ones(120, dtype),
        eq=lambda x: rows @ x,
        sparsity=sparsity,
    )
    assert result.success
    np.testing.assert_allclose(result.x, nearest, atol=jnp.finfo(dtype).eps ** 0.5)


@pytest.mark.parametrize("ridge", [0, 1e-6])
def test_a_ridge_changes_the_multipliers_and_not_the_step(ridge):
    matrix, grad = np.array([[1.0, 2, 0], [0, 1e-5, 3e-5]]), np.array([1.0, -1, 2])
    residual, ridges = np.array([3e-4, 4e-4]), jnp.array([0.0, ridge])
    jacobian = Jacobian(Full(jnp.asarray(matrix)), jnp.ones(2), jnp.ones(3))
    newton, multipliers = Condensed().estimates(jacobian, residual, grad, ridges)
    np.testing.assert_allclose(newton, -np.linalg.pinv(matrix) @ residual, 1e-8)
    expected = np.linalg.solve(matrix @ matrix.T + np.diag(ridges), matrix @ grad)
    np.testing.assert_allclose(multipliers, expected, 1e-8)
