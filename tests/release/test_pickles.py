"""A result that commit 87b11e9 pickled still opens."""

import pickle
from pathlib import Path

import jaxtr

STORED = Path(__file__).parent / "stored" / "version-1"


def test_results_with_multipliers_and_a_history():
    results = pickle.loads((STORED / "fits.pickle").read_bytes())
    assert isinstance(results, jaxtr.Results) and results.success.all()
    assert isinstance(results.history, jaxtr.History)
    assert results.multipliers.upper["height"].shape == (4,)
    assert results[0].history.trimmed().value[-1] == results.fun[0]
