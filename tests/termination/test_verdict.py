"""The function that grants success, on certificates that are written by hand."""

import ast
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxtr
from jaxtr import Status
from jaxtr._records.findings import Obstacle, Reason
from jaxtr._termination.certificate import Certificate
from jaxtr._termination.verdict import verdict
from jaxtr.parts import Point


def status(remaining, error, obstacle=Obstacle.NONE, reason=Reason.SMALL_STEP, gtol=None, **point):
    fields = {"x": 1.0, "value": 1.0, "grad": 1.0, "optimality": 1.0} | point
    certificate = Certificate(jnp.array(remaining), jnp.array(error), jnp.int32(obstacle))
    point = Point(**{name: jnp.array(value) for name, value in fields.items()})
    return verdict(point, gtol, certificate, jnp.int32(reason))


def test_the_decrease_that_remains_is_held_to_eight_errors():
    assert status(8.0, 1.0) == status(0.0, 0.0) == Status.CONVERGED
    assert status(8.1, 1.0) == status(1e-300, 0.0) == Status.STALLED


@pytest.mark.parametrize("figures", [(np.nan, 1.0), (1.0, np.nan), (1.0, np.inf), (np.inf, np.inf)])
def test_what_is_not_finite_proves_nothing(figures):
    assert status(*figures) == Status.STALLED
    assert status(0.0, 1.0, value=np.nan) == Status.STALLED


def test_with_gtol_only_the_first_order_conditions_count():
    assert status(np.inf, 0.0, gtol=1.0) == Status.CONVERGED
    assert status(0.0, 1.0, gtol=0.5) == Status.STALLED
    assert status(0.0, 1.0, gtol=1.0, violation=2.0) == Status.STALLED


@pytest.mark.parametrize("obstacle", set(Obstacle) - {Obstacle.NONE})
def test_any_obstacle_refuses(obstacle):
    expected = Status.INFEASIBLE if obstacle == Obstacle.INFEASIBLE else Status.STALLED
    assert status(0.0, 1.0, obstacle) == expected


def test_the_reason_only_names_a_failure():
    named = {
        Reason.BUDGET: Status.MAX_STEPS,
        Reason.DIVERGED: Status.UNBOUNDED,
        Reason.CALLBACK: Status.STOPPED,
    }
    for reason in Reason:
        assert status(0.0, 1.0, reason=reason) == Status.CONVERGED
        assert status(9.0, 1.0, reason=reason) == named.get(reason, Status.STALLED)


def test_no_other_code_grants_success():
    """Everywhere else, `Status.CONVERGED` is only compared with."""
    granting = set()
    for path in Path(jaxtr.__file__).parent.glob("**/*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        tests = (node for node in nodes if isinstance(node, ast.Compare | ast.MatchValue))
        compared = {inner for node in tests for inner in ast.walk(node)}
        if any(getattr(node, "attr", "") == "CONVERGED" for node in set(nodes) - compared):
            granting.add(path.name)
    assert granting == {"verdict.py"}
