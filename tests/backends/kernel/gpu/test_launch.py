"""The launch: when it is chosen, and what NVIDIA's and XLA's compilers make of it."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special

import jaxtr
from benchmarks import absent_card, hlo
from jaxtr._backends import choice
from jaxtr._backends.kernel.gpu import launch
from jaxtr.problems import HS71, lennard_jones, rosenbrock


def awkward(x):
    t = np.linspace(0.1, 3, 40, dtype=x.dtype)
    return jnp.sum((jnp.sin(x[0] * t) + t ** x[1] + jnp.fmod(x[2], t)) ** 2)


BATCHES = {
    "Newton": (rosenbrock, 2, {}),
    "two stages": (lennard_jones, 18, {"gtol": 1e-6}),
    "routines": (awkward, 3, {"bounds": (0, 5)}),
    "constraints": (HS71.fun, 4, {"bounds": HS71.bounds, "eq": HS71.eq, "ineq": HS71.ineq}),
}


def batch(name, dtype="f4", **changes):
    fun, size, options = BATCHES.get(name, (name, 2, {}))
    solve = jax.vmap(lambda x0: jaxtr.minimize(fun, x0, **options | changes).x)
    return solve, np.ones((1000, size), dtype)


def kernels(*call):
    return absent_card.kernels(absent_card.lowered(*call))


def test_a_batch_of_two_stages_is_one_kernel_with_no_loop_around_it():
    text = absent_card.lowered(*batch("two stages", kernel=True))
    (ptx,) = absent_card.kernels(text)
    assert "stablehlo.while" not in text and "callback" not in text
    # Nothing is on the stack, and nothing is left for a linker to find.
    assert ".local" not in ptx and ".extern" not in ptx
    assert set(re.findall(r"\b(?:ld|st)\.(\w+)", ptx)) == {"global", "param"}


@pytest.mark.slow
@pytest.mark.skipif(absent_card.PTXAS is None, reason="needs nvidia-cuda-nvcc")
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("name", BATCHES)
def test_ptxas_accepts_it_for_each_card(name, dtype):
    for card in absent_card.ARCHITECTURES:
        ptx = kernels(*batch(name, dtype, kernel=True))[-1]
        assert absent_card.assembled(ptx, card).stack_bytes <= 4096


@pytest.mark.slow
@pytest.mark.skipif(absent_card.PLUGIN is None, reason="needs jax-cuda13-pjrt")
@pytest.mark.parametrize("name", BATCHES)
def test_xla_compiles_the_whole_call_for_an_a100(name):
    text = absent_card.compiled(*batch(name, kernel=True))
    assert len(absent_card.kernels(text)) == 1
    assert hlo.whole(text).waits == 0


@pytest.mark.slow
@pytest.mark.skipif(absent_card.PLUGIN is None, reason="needs jax-cuda13-pjrt")
def test_through_xla_a_quasi_newton_step_waits_for_the_host_once():
    text = absent_card.compiled(*batch("two stages", kernel=False))
    assert hlo.first_turn(text).waits == 1


@pytest.mark.slow
@pytest.mark.skipif(absent_card.PLUGIN is None, reason="needs jax-cuda13-pjrt")
@pytest.mark.parametrize("kernel", [True, False])
def test_xla_compiles_a_search_for_an_a100(kernel):
    def search(starts):
        return jaxtr.basin_hopping(awkward, starts, bounds=(0, 5), target=0, kernel=kernel).x

    text = absent_card.compiled(search, np.ones((1000, 3), "f4"))
    # The units, the walk and the polish.
    assert len(absent_card.kernels(text)) == 3 * kernel


def test_auto_waits_until_a_card_has_tried_it(monkeypatch):
    assert not kernels(*batch("Newton"))
    monkeypatch.setattr(choice, "HAS_RUN_ON_A_CARD", True)
    jax.clear_caches()
    assert kernels(*batch("Newton"))
    assert not kernels(lambda x0: jaxtr.minimize(rosenbrock, x0).x, np.ones(2))
    for name, value in (("KNOWN_JAX", ()), ("MAX_MEMBER", -1)):
        with monkeypatch.context() as patch:
            patch.setattr(launch, name, value)
            jax.clear_caches()
            assert not kernels(*batch("Newton"))


def test_true_says_what_prevents_it():
    with pytest.raises(ValueError, match=r"a member of [\d,]+ bytes in a GPU's thread"):
        kernels(*batch(lambda x: jnp.var(jnp.cumsum(jnp.tile(x, 50_000))), kernel=True))
    with pytest.raises(ValueError, match="cannot take gammainc on a GPU"):
        kernels(*batch(lambda x: jnp.sum(special.gammainc(2.0, x**2)), kernel=True))
    solve, starts = batch("Newton", kernel=True)
    with pytest.raises(ValueError, match="only on a CPU or an NVIDIA GPU"):
        jax.jit(solve).trace(starts).lower(lowering_platforms=("rocm",))


def test_an_exported_program_has_no_ptx():
    solve, starts = batch("Newton", kernel=True)
    exported = jax.export.export(jax.jit(solve), platforms=("cuda",))(starts)
    assert launch.TARGET not in exported.mlir_module()


@pytest.mark.slow
@pytest.mark.skipif(absent_card.PLUGIN is None, reason="needs jax-cuda13-pjrt")
@pytest.mark.parametrize(("rows", "size"), [(20_001, 3), (100, 300)], ids=["samples", "by rows"])
def test_xla_compiles_a_solve_with_data_for_an_a100(rows, size):
    def solve(data):
        start = np.zeros(size, "f4")
        return jaxtr.least_squares(lambda x, a: jnp.tanh(a @ x) - a[:, 0], start, data=data).x

    assert "while" in absent_card.compiled(solve, np.ones((rows, size), "f4"))
