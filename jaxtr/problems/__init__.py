"""Classic test problems, with their standard starts and known minima.

- `MORE_GARBOW_HILLSTROM`: 17 sums of squares by name, in the order of Zhao's (2012) table.
- `CONIC`: a function that a conic model fits exactly.
- `HOCK_SCHITTKOWSKI`: the 11 problems with equalities of Yu and Yu (2013), `"hs28"` to `"hs77"`.
- `HS71`: a problem with bounds, an equality and an inequality.
- `rosenbrock` and `lennard_jones`: plain functions of any number of variables.

```python
import jaxtr
from jaxtr.problems import MORE_GARBOW_HILLSTROM

problem = MORE_GARBOW_HILLSTROM["wood"]
result = jaxtr.minimize(problem.fun, problem.x0)
```
"""

from jaxtr.problems._functions import CONIC, lennard_jones, rosenbrock
from jaxtr.problems._hock_schittkowski import HOCK_SCHITTKOWSKI, HS71
from jaxtr.problems._more_garbow_hillstrom import MORE_GARBOW_HILLSTROM
from jaxtr.problems._problem import Problem

__all__ = [
    "CONIC",
    "HOCK_SCHITTKOWSKI",
    "HS71",
    "MORE_GARBOW_HILLSTROM",
    "Problem",
    "lennard_jones",
    "rosenbrock",
]
