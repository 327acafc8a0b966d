"""Errors cover the truth as often as they claim, in the simulations of `benchmarks.coverage`."""

import pytest

from benchmarks import coverage

TRIALS = 1500
# Three deviations of a share of 68% in so many trials, and a little for having only 60 points.
MARGIN = 3 * (0.68 * 0.32 / TRIALS) ** 0.5 + 0.02


@pytest.mark.usefixtures("standard_promotion")
@pytest.mark.parametrize("name", coverage.EXPERIMENTS)
@pytest.mark.slow
def test_one_standard_error(name):
    shares = coverage.shares(name, TRIALS, seed=1)[0]
    assert abs(shares - coverage.LEVELS[0]).max() < MARGIN
