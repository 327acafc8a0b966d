"""Sharded inputs stay sharded, as the compiled programs show.

JAX fixes its devices when it starts, so this file runs itself again in a process that has four.
"""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxtr
from jaxtr._inputs.interleaving import Interleaving

DEVICES = 4
SLOPES = np.arange(1.0, 9)


@jax.jit
def tilted(x, slope):
    """Its minimum is at `log(slope)`."""
    return sum(jnp.sum(jnp.exp(leaf) - slope * leaf) for leaf in jax.tree.leaves(x))


def place(kind, array, *spec):
    mesh = jax.make_mesh((DEVICES,), ("devices",), (kind,))
    return jax.device_put(array, NamedSharding(mesh, PartitionSpec(*spec)))


def run(function, *inputs):
    """The answer, and the size of the largest array that devices exchange (0 for none)."""
    compiled = jax.jit(function).lower(*inputs).compile()
    collective = r"= (.*?) (?:all-gather|all-reduce|all-to-all|collective-permute)(?:-start)?\("
    shapes = re.findall(r"\[([\d,]*)\]", " ".join(re.findall(collective, compiled.as_text())))
    sizes = [np.prod([int(size) for size in shape.split(",") if size]) for shape in shapes]
    return compiled(*inputs), max(sizes, default=0)


@pytest.mark.parametrize("shapes", [[(8, 3), (4,)], [(3, 8), (), (4,), (5,)], [(4,), ()]])
def test_interleaving_is_a_permutation_that_can_be_undone(shapes):
    entries = iter(range(100))
    arrays = [np.fromiter(entries, float, int(np.prod(shape))).reshape(shape) for shape in shapes]
    axes = [next((a for a, size in enumerate(shape) if size % 4 == 0), None) for shape in shapes]
    order = Interleaving(4, tuple(axes))
    vector = jax.jit(order.join)(arrays)
    np.testing.assert_array_equal(np.sort(vector), np.arange(sum(array.size for array in arrays)))
    np.testing.assert_equal(
        jax.device_get(jax.jit(lambda v: order.separate(v, shapes))(vector)), arrays
    )


class OnFourDevices:
    __test__ = jax.device_count() == DEVICES

    @pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
    def test_a_batch_and_its_gradient_need_no_communication(self, kind):
        def solve(x0, slope):
            return jaxtr.minimize(tilted, x0, (slope,)).x[0]

        inputs = place(kind, np.ones((8, 2)), "devices"), place(kind, SLOPES, "devices")
        (x, slope), exchanged = run(jax.vmap(jax.value_and_grad(solve, 1)), *inputs)
        assert exchanged == 0
        assert x.sharding.shard_shape(x.shape) == (2,)
        np.testing.assert_allclose(x, np.log(SLOPES), atol=1e-8)
        np.testing.assert_allclose(slope, 1 / SLOPES, rtol=1e-7)

    def test_sharded_data_sets_can_share_a_start_that_is_on_no_mesh(self):
        def total(slopes):
            return jax.vmap(lambda slope: jaxtr.minimize(tilted, 1.0, (slope,)).x)(slopes).sum()

        slopes = place(AxisType.Explicit, SLOPES, "devices")
        np.testing.assert_allclose(jax.jit(jax.grad(total))(slopes), 1 / SLOPES, rtol=1e-7)
        together = jaxtr.minimize(tilted, 1.0, (slopes,))
        np.testing.assert_allclose(together.x, np.log(SLOPES.mean()), rtol=1e-7)

    def test_lanes_inside_a_checked_shard_map(self):
        def solve(slope):
            return jaxtr.minimize(tilted, 1.0, (slope,), "conic_lbfgs", lanes=2).x

        slopes = place(AxisType.Auto, np.arange(1.0, 13), "devices")
        mesh, spec = slopes.sharding.mesh, slopes.sharding.spec
        mapped = jax.shard_map(jax.vmap(solve), mesh=mesh, in_specs=spec, out_specs=spec)
        x, exchanged = run(mapped, slopes)
        assert exchanged == 0
        np.testing.assert_allclose(x, np.log(np.arange(1.0, 13)), atol=1e-7)

    @pytest.mark.parametrize("search", [jaxtr.multistart, jaxtr.basin_hopping])
    def test_a_search_inside_a_checked_shard_map(self, search):
        def best(slope, key):
            options = {"key": key[0], "target": 0.0, "hops": 3} if "hop" in search.__name__ else {}
            return search(tilted, np.ones((3, 1)), (slope[0],), **options).best().x

        slopes = place(AxisType.Explicit, SLOPES[:4], "devices")
        keys = place(AxisType.Explicit, jax.random.split(jax.random.key(0), 4), "devices")
        mesh, spec = slopes.sharding.mesh, slopes.sharding.spec
        x = jax.shard_map(best, mesh=mesh, in_specs=spec, out_specs=spec)(slopes, keys)
        np.testing.assert_allclose(x, np.log(SLOPES[:4]), atol=1e-7)

    @pytest.mark.parametrize(
        ("kind", "is_set", "chunk_size"),
        [(AxisType.Auto, True, None), (AxisType.Explicit, True, 3), (AxisType.Explicit, False, 7)],
    )
    def test_a_traced_multistart_on_a_mesh_that_is_in_use(self, kind, is_set, chunk_size):
        starts, slope = place(kind, np.ones(8), "devices"), place(kind, np.array(2.0))
        options = {"mesh": starts.sharding.mesh, "chunk_size": chunk_size}

        def best(starts, slope):
            return jaxtr.multistart(tilted, starts, (slope,), **options).best().x

        with jax.set_mesh(options["mesh"] if is_set else None):
            answers = jax.jit(jax.value_and_grad(best, 1))(starts, slope)
        np.testing.assert_allclose(answers, [np.log(2), 1 / 2], rtol=1e-7)

    def test_sparse_solves_on_every_device_at_once(self):
        def solve(slope):
            return jaxtr.least_squares(lambda x: (x[0], jnp.diff(x) - slope), np.ones(300))

        slopes = place(AxisType.Auto, SLOPES, "devices")
        mesh, spec = slopes.sharding.mesh, slopes.sharding.spec
        mapped = jax.shard_map(jax.vmap(solve), mesh=mesh, in_specs=spec, out_specs=spec)
        results, exchanged = run(mapped, slopes)
        assert exchanged == 0
        assert "sparse factorisation" in str(results)
        np.testing.assert_allclose(results.x, np.outer(SLOPES, np.arange(300)), atol=1e-8)

    @pytest.mark.parametrize(
        ("kind", "method", "matrix"),
        [
            (AxisType.Auto, "auto", ("devices",)),
            (AxisType.Explicit, "conic_lbfgs", (None, "devices")),
        ],
    )
    def test_a_sharded_model_is_not_gathered(self, kind, method, matrix):
        model = {
            "matrix": place(kind, np.ones((400, 8)), *matrix),
            "vector": place(kind, np.ones(1000), "devices"),
            "bias": place(kind, np.ones(3)),
        }
        upper = {"matrix": 5.0, "vector": 0.5, "bias": 5.0}

        def solve(x0):
            return jaxtr.minimize(tilted, x0, (2.0,), method, bounds=(None, upper)).x

        x, exchanged = run(solve, model)
        assert 0 < exchanged < 100
        assert x["vector"].sharding.shard_shape((1000,)) == (250,)
        for name, leaf in x.items():
            np.testing.assert_allclose(leaf, min(np.log(2), upper[name]), rtol=1e-7)

    def test_sharded_data_is_not_gathered(self):
        design = np.random.default_rng(0).normal(size=(2000, 201))

        def solve(design):
            return jaxtr.least_squares(lambda x, a: a @ x - 1, np.zeros(201), (design,)).x

        x, exchanged = run(solve, place(AxisType.Explicit, design, "devices"))
        assert 0 < exchanged <= 201
        np.testing.assert_allclose(x, np.linalg.lstsq(design, np.ones(2000))[0], atol=1e-8)

    @pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
    def test_batches_of_sharded_rows_stay_on_their_devices(self, kind):
        design = np.random.default_rng(0).normal(size=(10_004, 3))

        def solve(design):
            return jaxtr.minimize(
                lambda x, a: jnp.mean((a @ x - 1) ** 2), np.zeros(3), data=design
            ).x

        x, exchanged = run(solve, place(kind, design, "devices"))
        assert 0 < exchanged <= 9
        np.testing.assert_allclose(x, np.linalg.lstsq(design, np.ones(10_004))[0], atol=1e-8)

    def test_each_device_solves_for_its_own_rows(self):
        values, spec = (
            place(AxisType.Auto, np.arange(12_000.0), "devices"),
            PartitionSpec("devices"),
        )

        def solve(own):
            return jaxtr.minimize(lambda x, b: jnp.mean((x - b) ** 2), np.zeros(1), data=own).x

        x = jax.shard_map(solve, mesh=values.sharding.mesh, in_specs=spec, out_specs=spec)(values)
        np.testing.assert_allclose(x, 1499.5 + 3000 * np.arange(4))


@pytest.mark.skipif(OnFourDevices.__test__, reason="this process has the four devices")
@pytest.mark.slow
def test_on_four_devices():
    command = [sys.executable, "-m", "pytest", "-q", f"{__file__}::OnFourDevices"]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(DEVICES), "JAX_PLATFORMS": "cpu"}
    assert subprocess.run(command, env=environment, check=False).returncode == 0
