"""Each reference against its definition."""

import jax
import numpy as np
import pytest

from jaxtr.parts.reference import (
    AhookhoshGhaderi,
    Amini,
    Grippo,
    Mo,
    Reference,
    RelaxedAmini,
    ZhangHager,
)

pytestmark = pytest.mark.usefixtures("standard_promotion")

VALUES = np.array([100.0, 40, 45, 20, 22, 9, 11, 3, 4, -1, -0.5, -2])
STEPS = range(len(VALUES))
ALL = [
    Reference(),
    Grippo(3),
    ZhangHager(),
    Mo(),
    Amini(3),
    RelaxedAmini(3),
    AhookhoshGhaderi(3),
    AhookhoshGhaderi(1),
]


def follow(reference, values):
    states = [reference.init(jax.numpy.asarray(values[0]))]
    for value in values[1:]:
        states.append(reference.update(states[-1], jax.numpy.asarray(value)))
    return np.array([state.value for state in states])


def largest(k, window=3):
    return VALUES[max(k - window, 0) : k + 1].max()


def amini(k):
    return 0.4 * largest(k) + 0.6 * VALUES[k]


def zhang_hager(k):
    return np.average(VALUES[: k + 1], weights=0.85 ** np.arange(k, -1, -1))


def mo(k):
    return VALUES[0] if k == 0 else 0.85 * mo(k - 1) + 0.15 * VALUES[k]


def relaxed_amini(k):
    return min(amini(k) * (1 + (amini(k) > 0) / (k + 1) ** 2), VALUES[0])


def ahookhosh_ghaderi(k):
    if k < 3:
        return largest(k)
    weights = [0.85, 0.425]
    while len(weights) < k:
        weights.append((weights[-1] + weights[-2]) / 2)
    mean = VALUES[k - 3]
    for j in range(k - 2, k + 1):
        mean = (1 - weights[j - 1]) * VALUES[j] + weights[j - 1] * mean
    return max(mean, VALUES[k])


@pytest.mark.parametrize(
    ("reference", "definition"),
    [
        (Reference(), VALUES.__getitem__),
        (Grippo(3), largest),
        (ZhangHager(0.85), zhang_hager),
        (Mo(0.85), mo),
        (Amini(3, 0.4), amini),
        (RelaxedAmini(3, 0.4), relaxed_amini),
        (AhookhoshGhaderi(3, 0.85), ahookhosh_ghaderi),
    ],
)
def test_follows_its_definition(reference, definition):
    np.testing.assert_allclose(follow(reference, VALUES), list(map(definition, STEPS)), rtol=1e-13)


@pytest.mark.parametrize("reference", ALL, ids=repr)
def test_lies_between_the_value_and_the_start(reference):
    state = reference.init(jax.numpy.array(5.0))
    for shortfall in np.random.default_rng(0).exponential(0.3, 30):
        value = state.value - shortfall
        state = reference.update(state, value)
        assert value <= state.value <= 5


@pytest.mark.parametrize("reference", ALL, ids=repr)
def test_works_entry_by_entry(reference):
    columns = np.stack([VALUES, 3 * VALUES - 7], axis=1)
    apart = np.stack([follow(reference, column) for column in columns.T], axis=1)
    np.testing.assert_allclose(follow(reference, columns), apart, rtol=1e-13)


def test_a_huge_early_value_leaves_no_trace():
    assert follow(AhookhoshGhaderi(3), [1e30, *[1e-9] * 5])[-1] == 1e-9


@pytest.mark.parametrize(
    ("role", "name", "value"),
    [(Grippo, "window", 0), (Amini, "window", 2.5), (Amini, "weight", 1e6), (Mo, "weight", np.nan)],
)
def test_refuses_a_bad_parameter(role, name, value):
    with pytest.raises(ValueError, match=name):
        role(**{name: value})
