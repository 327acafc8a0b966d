"""When sparsity is looked for, what is remembered of it, and what is said when there is none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtr
from jaxtr._api.options import check
from jaxtr._calls import sparsity
from jaxtr._calls.reading import read
from jaxtr._sparsity import finding

SIZE = 256
START = np.linspace(1, 2, SIZE)
FIRST, SECOND = (np.random.default_rng(seed).permutation(SIZE) for seed in range(2))


def paired(x, partners, target):
    return x - target, 9 * (x - 2 * x[partners])


def structure(fun, *args, **options):
    options = {"loss": "linear"} | options
    return sparsity.with_structure(read(*check(fun, START, args, **options))).inputs.structure


@pytest.fixture
def looks(monkeypatch):
    findings = []

    def find(*args, **options):
        findings.append(finding.find(*args, **options))
        return findings[-1]

    monkeypatch.setattr(sparsity, "find", find)
    return findings


@pytest.mark.slow
def test_new_indices_get_a_new_pattern_and_new_data_do_not(looks, compilations):
    partners = FIRST.copy()
    for turn, target in enumerate([START, np.zeros(SIZE), -START, START]):
        if turn == 3:
            assert (len(looks), compilations.count("jit(solve)")) == (1, 1)
            partners[:] = SECOND
        result = jaxtr.least_squares(paired, START, (partners, target), sparsity=True)
        rows = 9 * (np.eye(SIZE) - 2 * np.eye(SIZE)[partners])
        expected = np.linalg.solve(np.eye(SIZE) + rows.T @ rows, target)
        np.testing.assert_allclose(result.x, expected, atol=1e-12)
        assert result.nit <= 4
    assert len(looks) == 2


def test_a_constant_matrix_counts_by_its_zeros(looks):
    def product(x, matrix):
        return jnp.sin(matrix.T @ x)

    band = np.eye(SIZE) + np.eye(SIZE, k=1)
    found = [structure(product, matrix) for matrix in (band, 3 * band, band + np.eye(SIZE, k=2))]
    assert len(looks) == 2
    assert [each.leading.nnz for each in found] == [2 * SIZE - 1, 2 * SIZE - 1, 3 * SIZE - 3]


def test_missing_points_are_not_part_of_the_pattern(looks):
    def masked(x, data):
        return jnp.where(jnp.isnan(data), 0, x - data), jnp.diff(x)

    first, second = (structure(masked, np.where(order < 5, np.nan, 1)) for order in (FIRST, SECOND))
    assert first is second
    assert len(looks) == 1


def test_the_members_of_a_batch_may_have_other_indices():
    with pytest.raises(ValueError, match="index is not known"):
        args = np.stack([FIRST, SECOND]), START
        jaxtr.multistart(
            paired, START, args, (0, None), start_axis=None, least_squares=True, sparsity=True
        )


def test_a_dense_model_is_given_up_at_its_first_layer(looks, monkeypatch):
    inputs = np.ones((100_000, 32))
    monkeypatch.setattr("jaxtr._tracing.dependence.rows.MAX_WORK", 10_000)

    def loss(x):
        return jnp.sum(jnp.tanh(jnp.tanh(inputs @ x.reshape(32, 8)) @ x[:8]) ** 2)

    assert structure(loss, loss=None) is None
    assert looks[0].obstacle.startswith("it is dense")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "conic_lbfgs"}, "only the methods"),
        ({"method": jaxtr.methods.gauss_newton(dense=False)}, "without dense="),
        ({"preconditioner": lambda v, *_: v}, "preconditioner"),
    ],
)
def test_insisting_names_the_option_in_the_way(options, cause):
    assert structure(paired, FIRST, START, **options) is None
    with pytest.raises(ValueError, match=f"sparsity=True.*{cause}"):
        structure(paired, FIRST, START, sparsity=True, **options)


def test_insisting_names_what_in_the_function_is_in_the_way():
    def solve(partners):
        return jaxtr.least_squares(paired, START, (partners, START), sparsity=True)

    with pytest.raises(ValueError, match=r"index is not known while tracing.*close over"):
        jax.jit(solve).trace(FIRST)
    with pytest.raises(ValueError, match="it is dense: 256 of its terms depend on 256 variables"):
        structure(lambda x: np.ones((SIZE, SIZE)) @ x, sparsity=True)
    with pytest.raises(ValueError, match="sparsity must be 'auto', True or False, not 'yes'"):
        structure(paired, FIRST, START, sparsity="yes")


def test_a_fill_beyond_the_limit_falls_back_or_is_refused(monkeypatch):
    def tangled(x):
        return x - 1, x - x[FIRST], x - x[SECOND]

    monkeypatch.setattr(finding, "MAX_FACTOR_BYTES", 2**15)
    with pytest.raises(ValueError, match=r"would fill in to [\d,]+ entries.*the limit is"):
        jaxtr.least_squares(tangled, START, sparsity=True)
    result = jaxtr.least_squares(tangled, START, method="gauss_newton")
    assert result.success
    assert "matrix-free" in str(result)
    np.testing.assert_allclose(result.x, 1)


def test_which_programs_call_the_host(looks):
    def solve(start, **options):
        return jaxtr.least_squares(lambda x: (x[0], jnp.diff(x**2)), start, **options).x

    def for_a_gpu(function):
        return jax.jit(function).trace(START).lower(lowering_platforms=("cuda",)).as_text()

    assert "callback" not in for_a_gpu(lambda start: solve(start, sparsity=False))
    assert "callback" not in jax.export.export(jax.jit(lambda x: solve(x)))(START).mlir_module()
    assert looks == []
    assert "callback" in str(jax.make_jaxpr(solve)(START))
