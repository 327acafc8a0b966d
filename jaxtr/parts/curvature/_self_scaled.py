"""The self-scaled Broyden family (Al-Baali 1998), on a square root `Z` of `B⁻¹ = H = Z Zᵀ`.

With `h = yᵀHy / yᵀs`, `b = sᵀBs / yᵀs`, `a = bh − 1` and `v = s / yᵀs − Hy / yᵀHy`,

    H₊ = (H − Hy yᵀH / yᵀHy + φ yᵀHy vvᵀ) / τ + ssᵀ / yᵀs,    φ = (1 − θ) / σ,    σ = 1 + aθ.

Let `e` be the unit vector along `Zᵀy`, and `u` the one along the rest of `Zᵀg`. Then

    Z₊ = (Z − Ze eᵀ + (√((1 + a) / σ) − 1) Zu uᵀ) / √τ + s eᵀ / √(yᵀs).

Rounding cannot make `Z Zᵀ` indefinite, as it does `H` itself in float32. `Zᵀg` and `Hg` are kept,
so that one product with `H`, at the new gradient, gives both the update and the next step.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.vectors import dot, matvec, max_norm, norm, vecmat
from jaxtr._problem.problem import Problem
from jaxtr._records.iteration import Point, Trial, work
from jaxtr._subproblems.quadratic import Operator
from jaxtr._xla.control import cond, optimisation_barrier, select
from jaxtr.parts.curvature._base import Curvature, Secant, check_dense, first_gain

# Where the function does not curve upwards, steps grow by this factor.
STEP_GROWTH = 3.0
# A step that raised the value by over this many predicted decreases is not learnt from.
MAX_RISE = 100
# `Hy` is a difference of two products. It is trusted if the gradient changed by the share `SHORT`,
# and if the older product still has the relative accuracy `DRIFT`.
SHORT, DRIFT = 0.2, 1e-4


class _Images(NamedTuple):
    """A vector `q`, with `Zᵀq` and `Hq`."""

    vector: Array
    half: Array
    whole: Array

    @classmethod
    def of(cls, vector: Array, root: Array) -> "_Images":
        half = vecmat(vector, root)
        return cls(vector, half, matvec(root, half))

    def plus(self, factor: Array | float, other: "_Images") -> "_Images":
        return jax.tree.map(lambda mine, its: mine + factor * its, self, other)

    def unit(self) -> tuple["_Images", Array]:
        """The multiple whose `Zᵀq` has unit length, or zero; and the length that it had."""
        length = norm(self.half)
        return jax.tree.map(lambda part: jnp.where(length > 0, part / length, 0), self), length


class _Update(NamedTuple):
    """`Z₊ = scale Z + first eᵀ + second uᵀ`, where `along` has `e` and `across` has `u`."""

    scale: Array
    first: Array
    second: Array
    along: _Images
    across: _Images

    def applied(self, root: Array) -> Array:
        scale, first, second, along, across = self
        return scale * root + first[:, None] * along.half + second[:, None] * across.half

    def images(self, old: _Images) -> _Images:
        """A vector's images under the new root, from those under the old one."""
        scale, first, second, along, across = self
        one, two = dot(first, old.vector), dot(second, old.vector)
        half = scale * old.half + one * along.half + two * across.half
        whole = scale * (scale * old.whole + one * along.whole + two * across.whole)
        whole += dot(along.half, half) * first + dot(across.half, half) * second
        return _Images(old.vector, half, whole)


class _BroydenState(NamedTuple):
    root: Array
    gradient: _Images
    """The images of the projected gradient at the current point."""
    gain: Array
    """The latest `yᵀs / yᵀy`, which sizes a step along the gradient."""
    taught: Array
    """Whether there has been an update. The first replaces the scale of `H₀`."""


@dataclass(frozen=True)
class SelfScaled(Curvature):
    """A dense quasi-Newton matrix that is rescaled at each update, so that it adapts quickly.

    Attributes:
        broyden: Choose the member of the Broyden family at each step, as Urbán, Stefanou and Pons
            (2025) do. Otherwise it is BFGS, with `τ = min(1, 1 / b)`.
    """

    broyden: bool = True
    provides = frozenset({"solve"})

    def check(self, problem: Problem) -> None:
        check_dense("SelfScaled", problem.size, problem)

    def init(self, problem: Problem, point: Point) -> _BroydenState:
        gain, grad = first_gain(problem, point), problem.projected(point.x, point.grad)
        root = jnp.sqrt(gain) * jnp.eye(problem.size, dtype=grad.dtype)
        gradient = _Images(grad, jnp.sqrt(gain) * grad, gain * grad)
        return _BroydenState(root, gradient, gain, jnp.array(False))

    def refresh(
        self, state: _BroydenState, problem: Problem, point: Point
    ) -> tuple[_BroydenState, Array]:
        grad = problem.projected(point.x, point.grad)
        return state._replace(gradient=_images(state, grad)), work()

    def quadratic(
        self, state: _BroydenState, problem: Problem, point: Point
    ) -> tuple[Operator, Array]:
        def solve(vector: Array, free: Array | None = None) -> Array:
            known = vector is point.grad and problem.bounds is None
            return (state.gradient if known else _images(state, vector)).whole

        operator = Operator(
            point.grad, solve=solve, precondition=lambda v: state.gain * v, solve_free=solve
        )
        return operator, work()

    def learn(self, state: _BroydenState, secant: Secant, trial: Trial) -> _BroydenState:
        """Update the matrix after any trial, since a rejected step shows the curvature too."""
        old, step = state.gradient, secant.step
        # An entry that the secant leaves out, as that of a held variable, does not change.
        moved = (trial.accepted | (trial.ratio > -MAX_RISE)) & (secant.change != 0)
        new = _Images.of(jnp.where(moved, trial.new.grad, old.vector), state.root)
        old = _renewed(old, new, state.root)
        change = new.plus(-1, old)
        along, length = change.unit()
        across, width = old.plus(-dot(old.half, along.half), along).unit()

        # Of the secant's own change, only the curvature along the step is taken.
        plain, curvature = dot(step, change.vector), dot(step, secant.change)
        h = (length / plain) ** 2 * curvature
        share = dot(step, old.vector) / dot(old.half, old.half)
        a = (share * width * length / plain) ** 2
        sigma, tau = self._parameters(a, h, step.size)
        scale = jax.lax.rsqrt(jnp.where(state.taught, tau, h))
        first = step / jnp.sqrt(curvature) - scale * along.whole
        second = scale * (jnp.sqrt((1 + a) / sigma) - 1) * across.whole

        here = select(trial.accepted, new, old)
        update = _Update(scale, first, second, along, across)
        taught = update.images(here)
        # Where the function is nearly linear, an update could make the next step overflow.
        longest = jnp.maximum(max_norm(step) * jnp.finfo(a.dtype).eps ** -0.5, max_norm(here.whole))
        useful = optimisation_barrier(
            (plain > 0) & (max_norm(taught.whole) <= longest) & (longest < jnp.inf)
        )
        growth = jnp.where(trial.accepted & ~trial.step.on_boundary, STEP_GROWTH, 1).astype(a.dtype)
        idle = jax.tree.map(jnp.zeros_like, update)._replace(scale=jnp.sqrt(growth))
        return _BroydenState(
            optimisation_barrier(select(useful, update, idle)).applied(state.root),
            select(
                useful, taught, _Images(here.vector, idle.scale * here.half, growth * here.whole)
            ),
            jnp.where(useful, 1 / dot(change.vector / plain, change.vector), growth * state.gain),
            state.taught | useful,
        )

    def _parameters(self, a: Array, h: Array, size: int) -> tuple[Array, Array]:
        """Return `σ` and `τ`."""
        cap = jnp.minimum(1, h / (1 + a))
        if not self.broyden:
            return jnp.ones_like(a), cap
        # `1 − √(a / (1 + a))`, without its cancellation.
        rho = jnp.minimum(1, h / (1 + a + jnp.sqrt(a * (1 + a))))
        theta = jnp.minimum(1 / rho, h / (1 + a) - 1)
        sigma = jnp.maximum(rho, 1 + a * theta)
        power = sigma ** (-1 / max(size - 1, 1))
        tau = jnp.where(
            theta <= 0, jnp.minimum(power * cap, sigma), cap * jnp.minimum(power, 1 / theta)
        )
        return sigma, tau


def _renewed(old: _Images, new: _Images, root: Array) -> _Images:
    """The kept `Hg`, or a fresh one if it has drifted or a short step would magnify its error."""
    square, gap = dot(old.half, old.half), new.half - old.half
    drift = jnp.abs(dot(old.vector, old.whole) - square)
    sound = (dot(gap, gap) >= SHORT**2 * square) & (drift <= DRIFT * square)
    return old._replace(whole=cond(sound, lambda: old.whole, lambda: matvec(root, old.half)))


def _images(state: _BroydenState, vector: Array) -> _Images:
    """The images of a vector, which cost nothing if it is the one that the state has kept."""
    kept = state.gradient
    return cond(
        jnp.all(vector == kept.vector), lambda: kept, lambda: _Images.of(vector, state.root)
    )
