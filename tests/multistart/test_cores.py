import jax
import numpy as np
import pytest

import jaxtr
from jaxtr._multistart import cores


@pytest.mark.skipif(jax.config.values["jax_num_cpu_devices"] > 0, reason="devices were chosen")
@pytest.mark.parametrize(("long_run", "count", "said"), [(0, 7, 1), (np.inf, 5, 0), (0, 1, 0)])
def test_a_long_run_on_one_of_several_cores_says_so_once(
    long_run, count, said, monkeypatch, caplog
):
    monkeypatch.setattr(cores, "LONG_RUN", long_run)
    monkeypatch.setattr(cores, "available", lambda: count)
    for _ in range(2):
        jaxtr.multistart(lambda x: x**2, np.arange(4.0), method="conic_lbfgs", chunk_size=2)
    assert caplog.text.count(f"JAX_NUM_CPU_DEVICES={count}") == said
