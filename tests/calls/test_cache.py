"""A form compiles once or twice, and its program keeps none of the caller's data."""

import gc
import weakref
from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtr
from jaxtr._api.options import check
from jaxtr._calls.reading import read

DATA = np.linspace(-1, 1, 200)


def plain(centre):
    data = DATA + centre
    return lambda x: jnp.sum((x - data) ** 2) + (x - centre) ** 2


def nested(centre):
    data = jnp.asarray(DATA + centre)

    @jax.jit
    def inner(x):
        terms = jax.lax.map(lambda entry: (x - entry) ** 2 + (x - centre) ** 2, data)
        return jax.lax.cond(x < 100 + centre, jnp.sum, jnp.max, terms)

    return lambda x: inner(x) + jax.nn.relu(x - 50 - centre) + jax.nn.softplus((x - centre) ** 2)


def sliced(centre):
    row = int(centre)
    return lambda x: (x - jnp.arange(9.0)[row]) ** 2


def drift(time, state, rate):
    return rate


def integrated(centre):
    def fun(x):
        term, rate = diffrax.ODETerm(drift), x - centre
        return diffrax.diffeqsolve(term, diffrax.Euler(), 0.0, 1.0, 0.5, 0.0, rate).ys[0] ** 2

    return fun


def beside_a_rule(centre):
    square = jax.custom_vjp(jnp.square)
    square.defvjp(lambda x: (x**2, x), lambda x, weight: (2 * x * weight,))
    return lambda x: square(x - centre)


def beside_callbacks(centre):
    def fun(x):
        jax.debug.callback(lambda x, name: None, x, name="x")
        jax.debug.print("{}", x)
        return (x - centre) ** 2

    return fun


@pytest.mark.parametrize(
    "make", [plain, nested, sliced, integrated, beside_a_rule, beside_callbacks]
)
@pytest.mark.slow
def test_closures_of_one_form_compile_nothing_from_the_second_change_on(make, compilations):
    for centre in (1.0, 2.0, 3.0, 4.0, 1.0):
        if centre == 3:
            compilations.clear()
        assert_allclose(np.asarray(jaxtr.minimize(make(centre), 0.0).x), centre, rtol=1e-7)
    assert compilations == []


def key_of(fun):
    return read(*check(lambda x: jnp.sum(fun(x)), np.ones(2))).drafts["fun"].key


def solved_by_lineax(x, gain):
    operator = lineax.FunctionLinearOperator(lambda v: gain * x * v, jax.eval_shape(lambda: x))
    return lineax.linear_solve(operator, x).value


def root(x, gain):
    return jax.lax.custom_root(lambda y: y - gain * x, x, lambda _, y: y, lambda _, y: y)


@pytest.mark.parametrize("fun", [solved_by_lineax, root])
def test_objects_that_a_library_makes_at_each_trace_count_by_what_they_hold(fun):
    first, again, other = (key_of(partial(fun, gain=gain)) for gain in (2.0, 2.0, 3.0))
    assert first == again != other


def test_the_rules_of_jaxs_own_functions_are_not_traced():
    def fun(x):
        return jax.nn.logsumexp(jnp.where(x > 0, jax.nn.relu(x), jax.nn.softplus(x)))

    assert read(*check(fun, np.ones(2))).drafts["fun"].rules == []


def test_a_rule_under_jit_is_traced_once():
    traces = []
    square = jax.custom_vjp(jnp.square)
    square.defvjp(lambda x: (x**2, x), lambda x, weight: (traces.append(0) or 2 * x * weight,))
    fun = jax.jit(square)
    assert key_of(fun) == key_of(fun)
    assert len(traces) == 1


def test_new_arguments_and_limits_compile_nothing(compilations):
    def fun(x, centre, count, data):
        return jnp.sum((x - centre * count - data) ** 2)

    for value in (1, 2, 3):
        compilations.clear()
        args = (value / 2, value, np.full(2, 1.0 * value))
        limits = {"gtol": 1e-9 * value, "max_steps": 50 * value, "bounds": (-value, 99)}
        result = jaxtr.minimize(fun, np.full(2, 0.1 * value), args, **limits)
        assert_allclose(np.asarray(result.x), value**2 / 2 + value)
    assert compilations == []


class Holder:
    def __init__(self, data):
        self.data = data

    def residuals(self, x):
        return x - self.data


def under_a_rule(data):
    function = jax.custom_jvp(lambda x: x - data)
    function.defjvp(lambda x, dx: (function(*x), dx[0] + 0 * data))
    return (function,)


def in_a_callback(data):
    shape = jax.ShapeDtypeStruct(data.shape, data.dtype)
    return (lambda x: jax.pure_callback(lambda x: np.asarray(x - data), shape, x),)


HOLDERS = {
    "closure": lambda data: (lambda x: x - data,),
    "jit": lambda data: (jax.jit(lambda x: x - data),),
    "method": lambda data: (Holder(data).residuals,),
    "args": lambda data: (jnp.subtract, (data,)),
    "object in args": lambda data: (lambda x, holder: holder.residuals(x), (Holder(data),)),
    "rule": under_a_rule,
    "callback": in_a_callback,
}


@pytest.mark.parametrize("array", [np.array, jnp.array])
@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.slow
def test_data_are_freed_with_their_closures(holder, array):
    data = array(DATA)
    watcher = weakref.ref(data)
    function, *args = HOLDERS[holder](data)
    variance = jaxtr.covariance(function, 0.0, *args)
    assert_allclose(variance, DATA.var(ddof=1) / DATA.size)
    del data, function, args
    # The first collection drops the program, and the second what only it held.
    gc.collect()
    gc.collect()
    assert watcher() is None


@pytest.mark.parametrize("solve", [jaxtr.least_squares, jaxtr.multistart])
def test_a_solve_frees_them_too(solve):
    data = jnp.array(DATA + 1)
    watcher = weakref.ref(data)
    result = solve(lambda x, data=data: jnp.sum((x - data) ** 2), np.zeros(1))
    assert_allclose(result.x, 1, rtol=1e-5)
    del data
    gc.collect()
    assert watcher() is None
