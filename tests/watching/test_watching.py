"""`history`, `callback` and `progress`."""

import signal
import subprocess
import sys
from dataclasses import replace

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtr
from jaxtr import Status, StepOutcome

START = np.array([-1.2, 1.0])
CHEAP = "conic_lbfgs"


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def labelled(x):
    return rosenbrock(x["w"])


def watch(callback, **options):
    x0 = {"w": START, "name": "valley", "count": np.arange(3), "key": jax.random.key(0)}
    return jaxtr.minimize(labelled, x0, method=CHEAP, callback=callback, **options)


def test_history_tells_the_truth():
    # With room for it, Newton's second step overshoots and is rejected.
    newton = jaxtr.methods.conic_newton(dense=True, horizon=False, correction=False)
    method = replace(newton, radius=jaxtr.parts.radius.Classic(100.0, largest=100.0))
    result = jaxtr.minimize(rosenbrock, START, method=method, history=True, x_scale=[4.0, 0.5])
    history = result.history.trimmed()
    accepted = history.outcome == StepOutcome.ACCEPTED
    assert result.success and not accepted.all()
    assert (len(history.value), int(accepted.sum())) == (result.nit, result.naccept)
    assert np.isnan(result.history.value[result.nit :]).all()

    points = np.asarray(history.x)
    np.testing.assert_array_equal(history.origin, [START, *points[:-1]])
    np.testing.assert_allclose(history.value, rosenbrock(points.T), rtol=1e-6, atol=1e-20)
    gradients = jax.vmap(jax.grad(rosenbrock))(points)
    np.testing.assert_allclose(history.optimality, np.abs(gradients).max(axis=1), atol=1e-9)
    assert np.all(history.value <= history.reference + 1e-20)

    steps = (history.trial - history.origin)[:10]
    reach = np.linalg.norm(steps / history.semi_axes[:10], axis=1)
    assert reach.max() == pytest.approx(1, abs=0.02)
    gradient, hessian = jax.grad(rosenbrock)(START), jax.hessian(rosenbrock)(START)
    predicted = -(gradient @ steps[0] + steps[0] @ hessian @ steps[0] / 2)
    actual = rosenbrock(START) - rosenbrock(history.trial[0])
    assert history.ratio[0] == pytest.approx(actual / predicted)


@pytest.mark.parametrize("lanes", [None, 2])
def test_history_of_a_batch_in_single_precision(lanes):
    def solve(x0):
        options = {"history": True, "max_steps": 30, "gtol": 1e-3, "lanes": lanes}
        return jaxtr.minimize(lambda x: jnp.sum(jnp.cosh(x)), x0, method=CHEAP, **options)

    results = jax.jit(jax.vmap(solve))(np.float32([[0.1], [3], [1]]) * np.ones(11, np.float32))
    assert results.history.value.shape == (3, 30) and results.history.x is None
    for result in results:
        history = result.history.trimmed()
        assert (len(history.value), history.value[-1]) == (result.nit, result.fun)
        assert history.ratio.dtype == np.float32
    with pytest.raises(ValueError, match="Pick a member"):
        results.history.trimmed()


def test_a_huge_history_is_refused():
    def solve(x0, max_steps=None):
        return jaxtr.minimize(rosenbrock, x0, method=CHEAP, history=True, max_steps=max_steps)

    with pytest.raises(ValueError, match=r"history=True would need .* GiB.*smaller max_steps"):
        solve(START, max_steps=10**9)
    with pytest.raises(ValueError, match="history=True would need"):
        jax.vmap(solve)(np.zeros((10_000, 2)))


def test_a_callback_sees_each_step_as_the_callers_pytree():
    steps = []
    result = watch(steps.append)
    assert result.success and [step.nit for step in steps] == list(range(1, result.nit + 1))
    assert sum(step.outcome == StepOutcome.ACCEPTED for step in steps) == result.naccept
    for step in steps:
        assert step.fun == pytest.approx(labelled(step.x))
        assert step.x["name"] == "valley" and step.x["count"].tolist() == [0, 1, 2]


def test_a_stopped_run_keeps_its_best_point():
    values = []

    def stop_on_a_rise(step):
        values.append(step.fun)
        return step.fun > min(values)

    result = watch(stop_on_a_rise)
    assert result.status == Status.STOPPED and result.nit == len(values)
    assert result.fun == min(values) < values[-1]
    assert labelled(result.x) == pytest.approx(min(values))
    assert watch(lambda step: next(iter([]))).nit == 1
    assert watch(lambda step: [step.nit, step.x]).success


def test_an_exception_in_a_callback_comes_out_as_it_is():
    with pytest.raises(ZeroDivisionError):
        watch(lambda step: 1 / (step.nit - 3))
    assert watch(lambda step: None).success


def test_a_fresh_callback_compiles_nothing(caplog):
    watch(lambda step: None)
    with jax.log_compiles():
        assert watch(lambda step: step.nit == 4).nit == 4
    assert "Compiling" not in caplog.text


def test_a_callback_under_jit_vmap_and_grad():
    seen = []

    def solution(a):
        options = {"method": CHEAP, "callback": lambda step: seen.append(step.nit), "history": True}
        result = jaxtr.minimize(lambda x: jnp.exp(x) - a * x, 0.0, max_steps=50, **options)
        return result.x, result.nit

    slopes, steps = jax.jit(jax.vmap(jax.grad(solution, has_aux=True)))(jnp.array([2.0, 8.0]))
    np.testing.assert_allclose(slopes, [1 / 2, 1 / 8])
    assert seen == [*range(1, steps[0] + 1), *range(1, steps[1] + 1)]


def test_a_solver_can_be_watched(capsys):
    options = {"history": True, "progress": True, "callback": lambda step: step.nit == 3}
    solver = jaxtr.Solver(rosenbrock, method=CHEAP, **options)
    state = solver.init(START)
    for _ in range(5):
        state = solver.step(state)
    result = solver.result(state)
    assert result.status == Status.STOPPED and len(result.history.trimmed().value) == 3
    assert "step 1 [" in capsys.readouterr().err


def test_progress_ends_on_the_last_step_and_changes_nothing(capsys):
    shown = watch(lambda step: None, progress=True)
    assert f"step {shown.nit} [" in capsys.readouterr().err.splitlines()[-1]
    chex.assert_trees_all_equal(shown.x["w"], watch(lambda step: None).x["w"])
    assert not capsys.readouterr().err


def test_watching_costs_nothing_when_off():
    def program(**options):
        solve = jax.make_jaxpr(lambda x: jaxtr.minimize(rosenbrock, x, method=CHEAP, **options))
        return str(solve(START))

    marks = ("callback", "f64[777]")
    plain, watched = program(max_steps=777), program(max_steps=777, history=True, progress=True)
    assert all(mark in watched and mark not in plain for mark in marks)


ENDLESS = """
import signal, sys, jax, jax.numpy as jnp, jaxtr
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
valley = lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
solve = lambda x: jaxtr.minimize(valley, x, method="conic_lbfgs", max_steps=10**9, progress=True)
try:
    jax.block_until_ready((jax.jit(solve) if "jit" in sys.argv else solve)(-jnp.ones(200_000)))
except KeyboardInterrupt:
    print("interrupted")
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("mode", ["eager", "jit"])
def test_ctrl_c_interrupts_a_run_that_shows_progress(mode):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", ENDLESS, mode], **pipes) as process:
        try:
            next(line for line in process.stderr if "optimality" in line)
            process.send_signal(signal.SIGINT)
            output, errors = process.communicate(timeout=30)
        finally:
            process.kill()
    assert output.strip() == "interrupted"
    assert mode == "jit" or "Traceback" not in errors


def test_a_callback_gets_float64_from_a_thread_that_knows_nothing_of_it():
    steps, start = [], {"z": np.full(3000, 1j), "count": np.array([2**40])}
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            result = jaxtr.minimize(
                lambda p: jnp.sum((p["z"].real - 0.1) ** 2), start, callback=steps.append
            )
    finally:
        jax.config.update("jax_enable_x64", True)
    assert steps[-1].x["z"].dtype == np.complex128 and steps[-1].x["count"] == 2**40
    np.testing.assert_allclose(steps[-1].x["z"], result.x["z"], rtol=1e-12)
