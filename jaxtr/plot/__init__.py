"""Pictures of runs and fits. Each draws on the given axes, or on new ones, and returns them."""

import importlib.util

if importlib.util.find_spec("matplotlib") is None:
    raise ImportError("jaxtr.plot needs Matplotlib. Install it with: pip install 'jaxtr[plot]'")

from jaxtr.plot._batches import basins, performance_profile, walks
from jaxtr.plot._fits import fit
from jaxtr.plot._runs import convergence, path

__all__ = ["basins", "convergence", "fit", "path", "performance_profile", "walks"]
