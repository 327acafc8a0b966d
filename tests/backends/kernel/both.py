"""Running any function through the kernel and through XLA."""

import jax
import numpy as np

from jaxtr._backends.batching import through_backend
from jaxtr._calls.options import Options
from jaxtr._xla.settings import solver_settings


def in_kernel(function):
    return lambda *inputs: through_backend(Options(None, kernel=True), function, *inputs)


@solver_settings()
def assert_agree(function, *batches, tolerance=None):
    """The kernel gives XLA's answers, both for a batch and for its first member alone."""
    expected = jax.jit(lambda *rows: jax.lax.map(lambda row: function(*row), rows))(*batches)

    def both_ways(*rows):
        return jax.vmap(in_kernel(function))(*rows), in_kernel(function)(*(r[0] for r in rows))

    together, alone = jax.jit(both_ways)(*batches)
    triples = zip(*map(jax.tree.leaves, (expected, together, alone)), strict=True)
    for place, (wanted, batch, first) in enumerate(triples):
        for got, right in ((batch, wanted), (first, np.asarray(wanted)[0])):
            assert got.dtype == right.dtype
            if right.dtype.kind != "f":
                np.testing.assert_array_equal(got, right, f"output {place}")
                continue
            close = tolerance or 200 * np.finfo(right.dtype).eps
            np.testing.assert_allclose(got, right, close, close, err_msg=f"output {place}")
