"""The published methods for problems with no constraints. docs/methods.md lists our departures."""

from jaxtr.parts import Conic, Method
from jaxtr.parts.curvature import BFGS, MemorylessBFGS, Scalar
from jaxtr.parts.horizon import SecantHorizon
from jaxtr.parts.radius import Classic, GradientScaled, Hei, ShiGuo
from jaxtr.parts.reference import AhookhoshGhaderi, RelaxedAmini, ZhangHager
from jaxtr.parts.rescue import Backtracking, BarzilaiBorwein, GradientFilter
from jaxtr.parts.subproblem import ClosedForm, Dogleg


def conic_filter(
    *,
    radius: float = 1.5,
    max_radius: float = 1.5e4,
    threshold: float = 0.25,
    weight: float = 0.85,
    margin: float = 0.1,
    filter_margin: float = 0.001,
    capacity: int = 50,
    max_reach: float | None = 0.9,
    ceiling: bool = True,
) -> Method:
    """Zhao's (2012) nonmonotone adaptive filter method on a conic model, "NAFCTR".

    The model is the secant conic with BFGS, lowered by a dogleg. A step is taken if
    `ρ = (C − f₊) / pred ≥ η`, where `C` is the Zhang–Hager mean, or else if the gradient filter
    accepts it. Then `Δ₊ = R(ρ) Δ` by Hei's rule.

    Args:
        radius: The first radius, `Δ₀`.
        max_radius: The largest radius, `Δmax`.
        threshold: The least `ρ` at which a step is taken, `η`.
        weight: The weight of the past in `C`.
        margin: `ε₀`; steps keep `1 − hᵀs ≥ ε₀`.
        filter_margin: `γ_g` is the smaller of this and `1 / (2√n)`.
        capacity: How many gradients the filter keeps.
        max_reach: Scale `h` down to keep `Δ‖h‖` at most this. The paper has `None`.
        ceiling: The filter refuses points above the start. The paper has `False`.
    """
    return Method(
        Conic(BFGS(), Dogleg(), SecantHorizon(max_reach=max_reach, margin=margin)),
        ZhangHager(weight),
        Hei(radius, largest=max_radius),
        GradientFilter(capacity, filter_margin, ceiling),
        threshold,
    )


def conic_bfgs(
    *,
    radius: float = 1.5,
    max_radius: float = 1.5e4,
    threshold: float = 0.25,
    margin: float = 0.1,
    max_reach: float | None = 0.9,
) -> Method:
    """The baseline of Zhao (2012), "CTR": the model of `conic_filter` in a classic trust region.

    A step is taken if `ρ = (f − f₊) / pred ≥ η`. The keywords are those of `conic_filter`.
    """
    model = Conic(BFGS(), Dogleg(), SecantHorizon(max_reach=max_reach, margin=margin))
    return Method(model, radius=Classic(radius, largest=max_radius), threshold=threshold)


def quadratic_linesearch(
    *,
    threshold: float = 0.1,
    window: int = 10,
    weight: float = 0.85,
    sufficient: float = 1e-4,
    shrink: float = 0.5,
    after_search: float = 2.0,
    newton: bool = True,
) -> Method:
    """Zhang and Zhou's nonmonotone trust region with a line search, on a BFGS quadratic.

    If `ρ = (T − f₊) / pred ≥ μ`, where `T` is the Ahookhosh–Ghaderi reference, the step is taken
    and `Δ₊ = (−gᵀq / qᵀBq) ‖q‖`. If not, it is shortened until `f(x + αs) ≤ T + σ α gᵀs`, and
    `Δ₊ = min(θ ‖αs‖, Δ)`. The paper gives no values for its parameters.

    Args:
        threshold: The least `ρ` at which a step is taken whole, `μ`.
        window: How many past values `T` looks at.
        weight: The first weight of the past in `T`.
        sufficient: Armijo's `σ`.
        shrink: The factor on `α` each time that the step is shortened.
        after_search: `θ`; after a line search, the radius is at most this times the step's length.
        newton: Measure the radius along `q = −B⁻¹g`, or else along `q = −g`.
    """
    return Method(
        Conic(BFGS(), Dogleg()),
        AhookhoshGhaderi(window, weight),
        ShiGuo(newton, after_rescue=after_search),
        Backtracking(shrink, sufficient),
        threshold,
    )


def simple_conic(
    *,
    threshold: float = 0.1,
    poor: float = 0.25,
    good: float = 0.75,
    window: int = 10,
    weight: float = 0.85,
    sufficient: float = 1e-4,
    shrink: float = 0.5,
    max_radius: float = 1.5e4,
    max_reach: float = 0.9,
) -> Method:
    """Zhang and Zhou's (2017) secant conic with `B = γI`. Time and memory are O(n).

    The step is `−τg` with `τ = min(1 / (γ − hᵀg), Δ / ‖g‖)`, judged and shortened as in
    `quadratic_linesearch`. Then `γ₊ = 2(β²δ + β g₊ᵀs) / sᵀs` and
    `Δ₊ = λ max(1 / γ₊, 1 / (γ₊ − h₊ᵀg₊)) ‖g₊‖`. The paper gives no values for its parameters.

    Args:
        threshold: The least `ρ` at which a step is taken whole.
        poor: Below this `ρ`, `λ` is halved.
        good: Above this `ρ`, `λ` is doubled.
        window: How many past values the reference looks at.
        weight: The first weight of the past in the reference.
        sufficient: Armijo's `σ`.
        shrink: The factor by which a step is shortened.
        max_radius: The largest radius, `Δmax`.
        max_reach: `h` is scaled down to keep `Δ‖h‖` at most this.
    """
    return Method(
        Conic(Scalar(), ClosedForm(), SecantHorizon(max_reach=max_reach)),
        AhookhoshGhaderi(window, weight),
        GradientScaled(poor, good, largest=max_radius),
        Backtracking(shrink, sufficient),
        threshold,
    )


def memoryless_filter(
    *,
    threshold: float = 0.1,
    poor: float = 0.25,
    good: float = 0.75,
    window: int = 10,
    weight: float = 0.15,
    points: int = 3,
    sufficient: float = 1e-4,
    capacity: int = 5,
    max_radius: float = 1.5e4,
    power: float = 8.0,
) -> Method:
    """Saeidian and Arzani's (2022) filter method, "FTRB". Time and memory are O(n).

    The model has `B = θ (I − s sᵀ / sᵀs) + y yᵀ / sᵀy` and the radius is `ϖ ‖g‖ / ‖B‖`. It shrinks
    until `ρ = ((1 + ω) R − f₊) / pred ≥ μ`, where `R` is Amini's reference. That point, or one of
    the Barzilai–Borwein points after it, must then pass the gradient filter or have
    `f ≤ (1 + ω) R − σ maxₕ ‖yʰ − x‖`. The last resort is to backtrack.

    Args:
        threshold: The least `ρ` at which a step passes the ratio test, `μ`.
        poor: `μ₁`; below this `ρ`, `ϖ` is halved.
        good: `μ₂`; above this `ρ`, `ϖ` is doubled.
        window: How many past values `R` looks at.
        weight: The weight of the largest of them in `R`.
        points: How many points one step may try.
        sufficient: `σ`, the decrease that is asked for each unit of distance.
        capacity: How many gradients the filter keeps.
        max_radius: The largest radius, `Δmax`.
        power: `ω = 1 / (k + 1)^power`. The paper asks only for a finite sum. With a low power,
            `ω R` excuses every step near a minimum far above zero, and the run never settles.
    """
    return Method(
        Conic(MemorylessBFGS(), Dogleg()),
        RelaxedAmini(window, weight, power=power),
        GradientScaled(poor, good, rescued=1.0, largest=max_radius),
        BarzilaiBorwein(points, sufficient, GradientFilter(capacity)),
        threshold,
    )
