"""Python's integers, in `args` and in `x0`, and the forms of `bounds`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxtr

pytestmark = pytest.mark.filterwarnings("error")


def from_nine(x):
    return sum(jnp.sum((leaf - 9) ** 2) for leaf in jax.tree.leaves(x))


@pytest.mark.parametrize(
    ("formula", "integer"),
    [(lambda k: 10**-k, 1), (lambda n: n**2 / 1e10, 100_000), (lambda n: n // -2 % 7, 3)],
)
def test_integers_in_args_are_pythons(formula, integer):
    with jax.enable_x64(False):
        result = jaxtr.minimize(lambda x, n: (x - formula(n)) ** 2, 0.0, (integer,))
    assert_allclose(result.x, formula(integer), rtol=1e-6)


def test_an_integer_may_still_be_used_as_an_array():
    result = jaxtr.minimize(lambda x, n: (x - n.astype(float)) ** 2, 0.0, (3,))
    assert_allclose(result.x, 3)


@pytest.mark.parametrize(
    "x0", [[np.float64(4), 1], (jnp.array(4.0), np.int64(1)), {"peak": [np.float64(4), 1]}]
)
def test_every_scalar_in_a_list_is_a_variable(x0):
    assert_allclose(jax.tree.leaves(jaxtr.minimize(from_nine, x0).x), 9)


@pytest.mark.usefixtures("standard_promotion")
def test_an_integer_in_a_dict_is_held_with_a_warning():
    with pytest.warns(UserWarning, match=r"x0\['height'\].*write 1\.0") as caught:
        result = jaxtr.minimize(from_nine, {"height": 1, "rate": 0.5})
    assert caught[0].filename == __file__
    assert result.x["height"] == 1
    assert_allclose(result.x["rate"], 9)
    assert any("held" in line and "height" in line for line in str(result).splitlines())


def test_pairs_are_read_as_sides_with_a_warning():
    with pytest.warns(UserWarning, match=r"\[0.0, 2.0\].*\[1.0, 4.0\].*\[0.0, 1.0\].*\[2.0, 4.0\]"):
        result = jaxtr.minimize(from_nine, np.ones(2), bounds=[(0, 1), (2, 4)])
    assert_allclose(result.x, [2, 4])


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        (scipy.optimize.Bounds([0, 2], [1, 4]), [1, 4]),
        (scipy.optimize.Bounds(ub=3), [3, 3]),
        (([0, 1], [2, 4]), [2, 4]),
    ],
)
def test_forms_that_leave_no_doubt(bounds, expected):
    assert_allclose(jaxtr.minimize(from_nine, np.ones(2), bounds=bounds).x, expected)


def test_a_missing_key_is_unbounded_and_an_unknown_one_an_error():
    x0 = {"height": 11.0, "shape": {"rate": 0.5, "width": 0.5}}
    result = jaxtr.minimize(from_nine, x0, bounds=({"height": 10}, {"shape": {"rate": 2}}))
    assert_allclose(jax.tree.leaves(result.x), [10, 2, 9])
    with pytest.raises(ValueError, match="no key 'hieght'"):
        jaxtr.minimize(from_nine, x0, bounds=({"hieght": 0}, None))


def test_doubles_with_bounds_outside_64_bit_mode_give_no_warning():
    with jax.enable_x64(False):
        result = jaxtr.minimize(from_nine, np.ones(2), bounds=(np.zeros(2), np.array([2.0, 20])))
    assert_allclose(result.x, [2, 9])


@pytest.mark.parametrize("zero", [lambda: 0.0, lambda: jnp.array(0.0)])
@pytest.mark.slow
def test_an_output_may_be_a_constant(zero):
    result = jaxtr.minimize(
        lambda x: (zero(), zero()),
        jnp.ones(2),
        eq=lambda x: x @ x - 1,
        ineq=lambda x: zero() + 1,
        has_aux=True,
    )
    assert result.success and result.fun == result.aux == 0
    np.testing.assert_allclose(result.x @ result.x, 1)
