"""Messages, printing and indexing."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtr
from jaxtr import Status


def solve(x0, max_steps):
    def fun(x):
        return jnp.sum((jnp.sqrt(x["w"]) + 1) * (x["w"] - 1) ** 2)

    return jaxtr.minimize(fun, {"w": x0}, method="conic_lbfgs", gtol=1e-7, max_steps=max_steps)


@pytest.fixture(scope="module")
def batch():
    starts = jnp.array([[2.0, 3.0], [2.0, 3.0], [1.0, np.nan], [1.0, -1.0], [1.0, 0.0]])
    return jax.vmap(solve)(starts, jnp.array([99, 2, 99, 99, 99]))


def test_a_message_gives_the_value_the_threshold_and_a_remedy(batch):
    assert batch[0].message.startswith(f"Converged in {batch.nit[0]} steps")
    for part in (
        "max_steps after 2 steps",
        f"{batch.optimality[1]:.3g}",
        "gtol = 1e-07",
        "Raise max_steps",
    ):
        assert part in batch[1].message


def test_a_non_finite_start_names_the_culprit(batch):
    assert "x0 holds nan at ['w'][1]" in batch[2].message
    assert "value is nan" in batch[3].message and "gradient" not in batch[3].message
    assert "gradient at x0 holds inf at ['w'][1]" in batch[4].message
    assert "value" not in batch[4].message
    constrained = replace(batch[0], status=batch.status[2], violation=jnp.array(np.nan))
    assert "constraint is nan" in constrained.message


def test_each_status_has_its_own_message(batch):
    messages = {replace(batch[1], status=jnp.int32(status), gtol=None).message for status in Status}
    assert len(messages) == len(Status)


def test_printing_is_short(batch):
    assert "CONVERGED" in str(batch[0]) and "{'w': [1., 1.]}" in str(batch[0])
    assert "1 of 5 converged, 1 MAX_STEPS, 3 NON_FINITE" in str(batch)
    assert "NON_FINITE, as in member 2" in batch.message
    assert len(str(batch[np.arange(5000) % 5]).splitlines()) < 10
    assert "0 of 0" in str(batch[:0])
    assert "float64[1000, 3]" in str(replace(batch[0], x=np.zeros((1000, 3))))
    assert "1,000 entries in 100 arrays" in str(replace(batch[0], x=[np.zeros(10)] * 100))


def test_printing_needs_no_values(batch):
    texts = []
    jax.eval_shape(lambda result: texts.extend([result.message, repr(result)]), batch)
    assert "traced" in texts[0] and texts[1].startswith("Result(")
    assert repr(jax.tree.map(jnp.shape, batch)).startswith("Result(status=(5,)")


def test_a_batch_is_a_sequence(batch):
    assert len(batch) == 5 and len(batch[batch.success]) == 1 and len(batch[[0, 1]]) == 2
    assert [int(member.nit) for member in batch] == batch.nit.tolist()
    np.testing.assert_array_equal(batch[-1].x["w"], [1.0, 0.0])
    assert batch[0] and batch[:0]
    with pytest.raises(IndexError, match="no member 5"):
        batch[5]
    with pytest.raises(TypeError, match="single result"):
        batch[0][0]


def test_a_small_x_that_overflows_a_line_gets_a_table():
    result = jaxtr.minimize(lambda p: jnp.sum((p["w"] - np.arange(12.0)) ** 2), {"w": np.ones(12)})
    assert "w[10] 10 w[11] 11" in " ".join(str(result).split())
