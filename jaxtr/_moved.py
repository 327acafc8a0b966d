"""Where released classes used to live. A pickled result names their modules."""

import sys

from jaxtr._records import status, turn
from jaxtr._watching import history, host


def answer_to_old_names() -> None:
    """Let `pickle` find each class under the name that it was released with."""
    records = type(sys)("jaxtr.parts._records")
    vars(records).update(vars(turn), Status=status.Status)
    sys.modules["jaxtr.parts._records"] = records
    sys.modules["jaxtr._wrappers.history"] = history
    sys.modules["jaxtr._wrappers.host"] = host
