"""Each published radius rule against its formula."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxtr._subproblems.quadratic import Dense
from jaxtr.parts import Local
from jaxtr.parts.radius import Classic, GradientScaled, Hei, Interpolated, Kamandi, ShiGuo, Zhang
from tests.parts.builders import point, trial

pytestmark = pytest.mark.usefixtures("standard_promotion")

OLD, NEW = point([0, 0], 1, [-1, 0]), point([2, 0], 0, [-3, 4])
LOCAL = Local(NEW.x, Dense(NEW.grad, jnp.diag(jnp.array([0.5, 8.0]))))
ALONG_GRADIENT = 5**3 / (0.5 * 9 + 8 * 16)


def after(rule, *trials, local=LOCAL):
    """The radius after trials of a step of length 2, by default within a radius of 10."""
    state = rule.init(OLD)
    for keywords in trials:
        state = rule.update(state, trial(OLD, NEW, **keywords))
    return float(rule.size(state, local))


@pytest.mark.parametrize(("ratio", "expected"), [(0.1, 0.5), (0.5, 3), (0.9, 4)])
def test_classic(ratio, expected):
    assert after(Classic(), {"ratio": ratio, "radius": 3.0}) == expected


@pytest.mark.parametrize(
    ("ratio", "factor"),
    [(-np.inf, 0.1), (-0.75, 0.1 + 0.89 / np.e), (0.25, 1.01), (1.25, 3.005), (np.inf, 5)],
)
def test_hei(ratio, factor):
    assert after(Hei(), {"ratio": ratio}) == pytest.approx(10 * factor)


def test_hei_shrinks_faster_with_each_rejection_until_a_step_is_taken():
    rejected = {"accepted": False}
    assert after(Hei(), rejected, rejected) == 10 / 16
    assert after(Hei(), rejected, {}, rejected) == 10 / 4


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        (Zhang(), 5 / 0.5),
        (ShiGuo(), np.hypot(3 / 0.5, 4 / 8)),
        (ShiGuo(newton=False), ALONG_GRADIENT),
        (Kamandi(), ALONG_GRADIENT),
        (GradientScaled(), 5 / 8),
    ],
)
def test_adaptive_rules_read_the_model(rule, expected):
    assert after(rule) == pytest.approx(expected)


def test_kamandi_follows_the_last_step_while_it_descends():
    assert after(Kamandi(cosine=0.5), {"radius": 0.1}) == pytest.approx(3 / 0.5)
    assert after(Kamandi(cosine=0.7), {"radius": 0.1}) == pytest.approx(ALONG_GRADIENT)
    assert after(Kamandi(grow=1.5), {}) == 15


@pytest.mark.parametrize(
    ("keywords", "factor"),
    [({"ratio": 0.2}, 0.5), ({"ratio": 0.5}, 1), ({"ratio": 0.8}, 2), ({"rescued": True}, 0.5)],
)
def test_gradient_scaled_adapts_its_factor(keywords, factor):
    assert after(GradientScaled(), keywords) == factor * 5 / 8


@pytest.mark.parametrize(("horizon", "size"), [([0, 1.0], 4), ([0, -1.0], 8), ([0, 3.0], 8)])
def test_gradient_scaled_reaches_the_conic_minimiser(horizon, size):
    assert after(GradientScaled(), local=LOCAL._replace(horizon=jnp.array(horizon))) == 5 / size


@pytest.mark.parametrize(("radius", "expected"), [(10.0, 4), (3.0, 3)])
def test_radius_after_a_line_search(radius, expected):
    assert after(ShiGuo(after_rescue=2.0), {"rescued": True, "radius": radius}) == expected


RULES = [Classic(), Hei(), Zhang(), ShiGuo(), Kamandi(), GradientScaled(), Interpolated()]


@pytest.mark.parametrize("rule", RULES, ids=lambda rule: type(rule).__name__)
@pytest.mark.parametrize("rescued", [False, True])
def test_every_rejection_shrinks_the_region_whatever_the_ratio(rule, rescued):
    assert 0 < after(rule, {"accepted": False, "rescued": rescued, "radius": 2.0}) <= 1


@pytest.mark.parametrize("rule", [Zhang(), ShiGuo(), ShiGuo(False), Kamandi(), GradientScaled()])
def test_any_curvature_gives_a_usable_radius(rule):
    for diagonal in ([-2.0, 1.0], [0.0, 0.0]):
        local = Local(NEW.x, Dense(NEW.grad, jnp.diag(jnp.array(diagonal))))
        assert 0.5 < after(rule, local=local) <= rule.largest


def test_the_cap_gives_way_far_from_the_origin():
    rule = Classic(initial=100.0, largest=7.0)
    assert after(rule) == 7
    assert after(rule, local=LOCAL._replace(x=jnp.array([30.0, 40.0]))) == 50


@pytest.mark.parametrize(
    ("rule", "name", "value"),
    [(Classic, "shrink", 1), (Classic, "poor", 0.9), (Hei, "most", 1), (Zhang, "largest", 0)],
)
def test_refuses_a_bad_parameter(rule, name, value):
    with pytest.raises(ValueError, match=name):
        rule(**{name: value})
