"""In a Flax model only the weights move."""

import warnings

import flax.linen
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxtr

pytestmark = pytest.mark.usefixtures("standard_promotion")

INPUTS = np.random.default_rng(0).normal(5, 3, (40, 2)).astype(np.float32)
TARGETS = 2 * INPUTS - 1


def loss(model):
    return jnp.mean((model(INPUTS) - TARGETS) ** 2)


@pytest.fixture
def model(nnx):
    class Scaled(nnx.Module):
        def __init__(self):
            self.norm = nnx.BatchNorm(2, rngs=nnx.Rngs(0))
            self.gain = nnx.Variable(jnp.float32(0.5))
            self.offset = jnp.ones(2, jnp.float32)

        def __call__(self, inputs):
            return self.gain[...] * self.norm(inputs) + self.offset

    return Scaled()


def test_only_the_parameters_of_a_module_move(model):
    model.eval()
    with warnings.catch_warnings(action="error"):
        result = jaxtr.minimize(loss, model, fixed={"norm": {"bias": False}})
    trained = result.x
    assert result.success
    assert_array_equal([trained.norm.mean[...], trained.norm.var[...]], [[0, 0], [1, 1]])
    assert_array_equal([trained.gain[...], *trained.offset], [0.5, 1, 1])
    assert_allclose([trained.norm.scale[...], trained.norm.bias[...]], [[4, 4], [-4, -4]], 1e-3)


def test_training_mode_warns_and_its_advice_works(model):
    with pytest.warns(UserWarning, match="training mode"):
        trained = jaxtr.minimize(loss, model).x
    for _ in range(1000):
        trained(INPUTS)
    trained.eval()
    assert loss(trained) < 1e-3


def test_the_statistics_in_a_state_are_held_unless_they_are_all_of_it(nnx, model):
    model.eval()
    graph, state = nnx.split(model)
    result = jaxtr.minimize(lambda state: loss(nnx.merge(graph, state)), state, max_steps=5)
    assert_array_equal(result.x["norm"]["mean"][...], 0)
    assert result.x["gain"][...] != 0.5
    graph, statistics, rest = nnx.split(model, nnx.BatchStat, ...)
    result = jaxtr.minimize(lambda s: loss(nnx.merge(graph, s, rest)), statistics, max_steps=5)
    assert np.all(result.x["norm"]["mean"][...] != 0)


def test_linens_statistics():
    layer = flax.linen.BatchNorm()
    variables = layer.init(jax.random.key(0), INPUTS, use_running_average=True)

    def fun(variables, batch, evaluating):
        outputs, _ = layer.apply(variables, batch[0], evaluating, mutable="batch_stats")
        return jnp.mean((outputs - batch[1]) ** 2)

    with warnings.catch_warnings(action="error"):
        result = jaxtr.minimize(fun, variables, (True,), data=(INPUTS, TARGETS))
    assert_array_equal(result.x["batch_stats"]["var"], 1)
    assert_allclose(result.x["params"]["scale"], 2, 1e-4)
    with pytest.warns(UserWarning, match="training mode"):
        jaxtr.minimize(fun, variables, (False,), data=(INPUTS, TARGETS), max_steps=0)
