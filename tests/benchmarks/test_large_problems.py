"""The families that sif2jax lacks, against S2MPJ's translations of CUTEst's files."""

import jax
import numpy as np
import pytest

from benchmarks.papers.large_problems import FAMILIES


@pytest.mark.parametrize(
    ("name", "size", "value"),
    [
        ("BRYBND", 24, 568.9981869252032),
        ("MOREBV", 24, 11.569637516403311),
        ("NCB20", 50, 105.85065487574526),
        ("NCB20B", 40, 1612.1125818366452),
        ("NONDIA", 24, 824.614591542842),
        ("POWELLSG", 24, 716.0595577159801),
    ],
)
@pytest.mark.usefixtures("standard_promotion")
def test_a_family_has_the_value_of_its_source(name, size, value):
    assert jax.jit(FAMILIES[name].fun)(np.cos(np.arange(size))) == pytest.approx(value, rel=1e-13)
