"""`multistart` in one process: its inputs, its chunks, and JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtr

TIMES = np.linspace(0, 2, 8)
RATES = np.linspace(0.5, 2, 7)


def tilted(x, slope):
    """Its minimum is at `log(slope)`."""
    return jnp.exp(x) - slope * x


def test_chunks_compile_once_and_keep_the_order(caplog, capsys):
    slopes = np.arange(1.0, 12)
    with jax.log_compiles():
        results = jaxtr.multistart(tilted, np.zeros(11), (slopes,), 0, chunk_size=4, gtol=1e-9)
        again = jaxtr.multistart(
            tilted, np.ones(7), (2 * slopes[:7],), 0, chunk_size=4, gtol=1e-10, progress=True
        )
    assert caplog.text.count("Compiling jit(_solve)") == 1
    assert isinstance(results, jaxtr.Result)
    assert results.success.all()
    np.testing.assert_allclose(results.x, np.log(slopes), atol=1e-8)
    np.testing.assert_allclose(again.x, np.log(2 * slopes[:7]), atol=1e-8)
    assert "7/7" in capsys.readouterr().err


def test_fits_share_a_start_and_take_any_axis_and_random_keys():
    def residuals(model, data, key):
        return jnp.exp(-model["rate"] * data["times"]) - data["values"], key

    data = {"times": TIMES, "values": np.exp(-np.outer(TIMES, RATES))}
    keys = jax.random.split(jax.random.key(0), len(RATES))
    fits = jaxtr.multistart(
        residuals,
        {"rate": 1.0, "name": "decay"},
        (data, keys),
        ({"times": None, "values": 1}, 0),
        start_axis=None,
        least_squares=True,
        bounds=(0.0, 1.5),
        has_aux=True,
        chunk_size=4,
    )
    np.testing.assert_allclose(fits.x["rate"], np.minimum(RATES, 1.5), rtol=1e-7)
    assert fits.best().x["name"] == "decay"
    assert (fits.aux == keys).all()
    np.testing.assert_array_equal(fits.distinct().counts.sum(), 7)


def test_it_composes_with_jit_and_grad():
    def lowest(scale):
        slopes = scale * jnp.arange(1.0, 6)
        return jaxtr.multistart(tilted, jnp.zeros(5), (slopes,), 0, chunk_size=2).best().x

    value, slope = jax.jit(jax.value_and_grad(lowest))(2.0)
    np.testing.assert_allclose([value, slope], [np.log(10), 0.5], rtol=1e-8)


def test_a_failing_callback_ends_the_run_and_saves_nothing(tmp_path):
    def callback(step):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        jaxtr.multistart(tilted, np.ones(8), (2.0,), checkpoint=tmp_path, callback=callback)
    assert not list(tmp_path.glob("*.npz"))


def test_an_empty_batch():
    results = jaxtr.multistart(tilted, np.zeros(0), (2.0,))
    assert len(results) == len(results.distinct()) == 0
    with pytest.raises(ValueError, match="empty"):
        results.best()


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"starts": jnp.array(1.0)}, ValueError, "starts has shape"),
        ({"starts": 1.0, "start_axis": None}, ValueError, "Neither"),
        ({"args": (np.ones(4),), "in_axes": 0}, ValueError, "4 in args and 3 in starts"),
        ({"in_axes": (0, 0)}, ValueError, "in_axes"),
        ({"in_axes": 0}, ValueError, "args has shape"),
        ({"args": (np.ones(3),), "in_axes": "rows"}, TypeError, "in_axes"),
        ({"mesh": jax.devices()}, TypeError, "mesh"),
        ({"checkpoint": True}, TypeError, "checkpoint"),
        ({"chunk_size": 0}, ValueError, "chunk_size"),
        ({"loss": "huber"}, TypeError, "least_squares"),
        ({"gtol": -1.0}, ValueError, "gtol"),
        ({"tolerance": 1.0}, TypeError, "tolerance"),
        ({"starts": np.ones(10**6), "history": True, "chunk_size": 2}, ValueError, "history"),
    ],
)
def test_misuse_names_the_argument(changes, error, message):
    with pytest.raises(error, match=message):
        jaxtr.multistart(tilted, **{"starts": np.ones(3), "args": (2.0,)} | changes)


def test_progress_is_refused_under_jit():
    with pytest.raises(ValueError, match="progress"):
        jax.jit(lambda x: jaxtr.multistart(tilted, x, (2.0,), progress=True))(np.ones(3))
