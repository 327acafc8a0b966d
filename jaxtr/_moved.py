"""The module paths at which classes were released, which older pickles still name."""

import sys
from types import ModuleType

from jaxtr._fitting import model
from jaxtr._inputs import leaves, tables
from jaxtr._records import iteration, status
from jaxtr._watching import history, host

_MODULES = {
    "jaxtr.parts._records": (iteration, status),
    "jaxtr._reading": (),
    "jaxtr._reading.leaves": (leaves,),
    "jaxtr._reading.tables": (tables,),
    "jaxtr._records.turn": (iteration,),
    "jaxtr._wrappers.history": (history,),
    "jaxtr._wrappers.host": (host,),
}


def answer_to_old_names() -> None:
    """Let `pickle` find each class under the name that it was released with."""
    for name, homes in _MODULES.items():
        old = sys.modules[name] = ModuleType(name)
        for home in homes:
            vars(old).update({k: v for k, v in vars(home).items() if isinstance(v, type)})
    vars(model)["Model"] = model.CurveModel
