"""A method: a choice of parts."""

from dataclasses import dataclass, field

from jaxtr.parts._conic import require
from jaxtr.parts._model import Model
from jaxtr.parts._parameters import check_ranges
from jaxtr.parts.radius import Interpolated, Radius
from jaxtr.parts.reference import Reference
from jaxtr.parts.rescue import Rescue


@dataclass(frozen=True)
class Method:
    """A trust-region method. Change a part of one with `dataclasses.replace`.

    Attributes:
        model: What proposes the steps, usually a `Conic`.
        reference: What a trial value is compared with. The default is monotone.
        radius: The rule for the radius.
        rescue: What may save a rejected step. The default is nothing.
        threshold: A step is accepted when `(reference − f₊) / predicted_decrease` reaches this.
        max_rise: The reference counts for at most this many predicted decreases above `f`, so a
            large early value cannot excuse a ruinous step later.
        patience: How many steps that change nothing beyond rounding end the run.
        max_steps: The step limit when the caller gives none.
        starts_over: Go back to `x0`, once, on stalling short of success or when half of the steps
            are gone. That is for a run that a warm start or another method may have led astray.
        conclusive: It has no effect. Any method ends the solve if its last point is certified.
        max_products: A run may spend this many products with an exact curvature, or 20 for each
            step of its limit if that is more. One matrix-free step can take thousands.
        digits: With no `gtol`, the share of the dtype's digits that is worth having in `x`. A
            full step that changes none of them ends the run.
        pace: End a matrix-free method once its steps have taken more products than this, on
            average, or once a factorisation would plainly do better.
        latitude: The variables are rescaled if their sizes are not within this factor of 1, and so
            is an objective or a constraint of extreme size. By default nothing is.
    """

    model: Model
    reference: Reference = Reference()
    radius: Radius = Interpolated()
    rescue: Rescue = Rescue()
    threshold: float = 1e-4
    max_rise: float = float("inf")
    patience: int = 50
    max_steps: int = 20_000
    starts_over: bool = False
    conclusive: bool = False
    max_products: int = 100_000
    digits: float = 1.0
    pace: float = float("inf")
    # With no `repr`, it is no part of what a checkpoint records.
    latitude: float = field(default=float("inf"), repr=False)

    def __post_init__(self) -> None:
        roles = {"model": Model, "reference": Reference, "radius": Radius, "rescue": Rescue}
        for name, role in roles.items():
            if not isinstance(part := getattr(self, name), role):
                raise TypeError(f"{name} must be an instance of {role.__name__}, not {part!r}.")
        check_ranges(
            self, threshold="[0, 1)", max_rise="[0, inf]", digits="(0, 1]", pace="(0, inf]"
        )
        check_ranges(self, latitude="[1, inf]")
        require(self.radius, self.model)
