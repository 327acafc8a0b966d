"""What a release pickled still opens."""

import pickle
from pathlib import Path

import numpy as np

import jaxtr

STORED = Path(__file__).parent / "stored" / "version-1"


def test_results_with_multipliers_and_a_history():
    results = pickle.loads((STORED / "fits.pickle").read_bytes())
    assert isinstance(results, jaxtr.Results) and results.success.all()
    assert isinstance(results.history, jaxtr.History)
    assert results.multipliers.upper["height"].shape == (4,)
    assert results[0].history.trimmed().value[-1] == results.fun[0]


def test_a_fit_with_its_model_and_data():
    """Commit a479bd3 pickled `curve_fit(jobs.line, [0, 1, 2, 3], [1, 3.5, 4.5, 7])`."""
    fit = pickle.loads((STORED.parent / "version-2" / "curve-fit.pickle").read_bytes())
    np.testing.assert_allclose(fit.x, np.polyfit([0, 1, 2, 3], [1, 3.5, 4.5, 7], 1))
    np.testing.assert_allclose(fit.predict(np.array([10.0]))[0], 20.15)
    assert "Converged" in str(fit)
