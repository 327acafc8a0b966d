"""`as_scipy`: a method for `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import scipy  # Its submodules, which are slow to import, load on first use.

from jaxtr._adapters.bridge import BridgedFunction, Channel, Differentiable
from jaxtr._adapters.host_functions import Counted, HostFunction
from jaxtr._adapters.scipy_forms import given, read_bounds, read_constraints
from jaxtr._api.minimize import minimize
from jaxtr._api.options import MethodLike, check, find_method
from jaxtr._api.result import Result
from jaxtr._api.solver import Solver, SolverState

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# Up to this many variables, the Lagrangian's Hessian by differences is worth its evaluations.
MAX_DIFFERENCED_SIZE = 30
# What SciPy's own methods report after a callback's `StopIteration`.
STOPPED = {"success": False, "status": 99, "message": "`callback` raised `StopIteration`."}


def as_scipy(method: MethodLike = "auto", *, x_scale: Any = None) -> Callable[..., Any]:
    """A `method` for `scipy.optimize.minimize`, and so for `basinhopping`.

    The functions are called as SciPy calls them, on NumPy vectors of float64. A missing `jac` comes
    from JAX if JAX can trace the function, and from differences if not. It honours `args`,
    `jac`, `hess`, `hessp`, `bounds`, `constraints`, `tol` and `callback`, and the options
    `maxiter`, `gtol` and `disp`.

    Args:
        method: A name from `jaxtr.methods`, or a method object, as for `minimize`.
        x_scale: The typical size of each variable, as for `minimize`.

    Example:
        >>> import jaxtr, scipy.optimize
        >>> result = scipy.optimize.minimize(scipy.optimize.rosen, [0, 0], method=jaxtr.as_scipy())
        >>> result.x.round(4)
        array([1., 1.])
    """
    find_method(method)
    return _ScipyMethod(method, x_scale)


@dataclass(frozen=True, eq=False)
class _ScipyMethod:
    """A class rather than a closure, so that SciPy's parallel drivers can pickle it."""

    method: MethodLike
    x_scale: Any

    def __call__(
        self,
        fun: Callable[..., Any],
        x0: Any,
        args: tuple = (),
        jac: Any = None,
        hess: Any = None,
        hessp: Any = None,
        bounds: Any = None,
        constraints: Any = (),
        callback: Callable[..., Any] | None = None,
        *,
        tol: float | None = None,
        gtol: float | None = None,
        maxiter: int | None = None,
        disp: bool = False,
        **unknown: Any,
    ) -> "OptimizeResult":
        if unknown:
            message = f"Unknown solver options: {', '.join(unknown)}"
            warnings.warn(message, scipy.optimize.OptimizeWarning, stacklevel=3)
        box = read_bounds(bounds, np.size(x0))
        start = np.clip(np.asarray(x0, float), *box)
        hessian, product = _curvature(hess, hessp, args)
        # The functions run on the host, and read the solver's memory directly.
        with jax.enable_x64(True), jax.default_device("cpu"):
            objective = HostFunction(
                Counted(fun, args), start, box, given(jac, args), product, widens=True
            )
            if objective.size != 1:
                raise ValueError(f"fun must return a scalar, not {objective.size} numbers.")
            rows = read_constraints(() if constraints is None else constraints, start, box)
            order = self._order(start.size, hessian is not None, bool(rows))
            bridged = {
                kind: BridgedFunction(kind, (each.size,), order) for kind, each in rows.items()
            }
            bridged["fun"] = BridgedFunction("fun", (), order, objective.dtype)
            job = _BridgedSolve.of(
                {**bridged, "method": self.method},
                start,
                bounds=None if bounds is None else box,
                gtol=tol if gtol is None else gtol,
                max_steps=maxiter,
                x_scale=self.x_scale,
            )
            functions: dict[str, Differentiable] = {"fun": objective, **rows}
            with Channel(functions) as channel:
                result = _solve(job, channel, callback)
        result.update(nfev=objective.function.calls, njev=objective.jacobian.calls)
        result.update(nhev=0 if hessian is None else hessian.calls)
        if disp:
            print(result.message)
        return result

    def _order(self, size: int, has_hessian: bool, constrained: bool) -> int:
        """How many derivatives to offer. "auto" would use even costly differenced ones."""
        if self.method != "auto":
            return 3
        return 2 if has_hessian or (constrained and size <= MAX_DIFFERENCED_SIZE) else 1


def _curvature(hess: Any, hessp: Any, args: tuple) -> tuple[Counted | None, Callable | None]:
    """The caller's `hess`, or else `hessp`, and the Hessian-vector product that it gives."""
    if (matrix := given(hess, args)) is None:
        product = given(hessp, args)
        return product, product

    def multiply(x: np.ndarray, vector: np.ndarray) -> Any:
        hessian = matrix(x)
        return (hessian if np.ndim(hessian) == 2 else np.atleast_2d(hessian)) @ vector

    return matrix, multiply


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _BridgedSolve:
    """A solve of bridged functions. They never change, so `jit` need not read them again."""

    fixed: tuple[tuple[str, Any], ...] = field(metadata={"static": True})
    start: np.ndarray
    limits: dict[str, Any]

    @classmethod
    def of(cls, fixed: dict[str, Any], start: np.ndarray, **limits: Any) -> "_BridgedSolve":
        """Check the options now, since under `jit` the `limits` are traced."""
        call, _ = check(x0=start, **fixed, **limits)
        return cls(tuple(fixed.items()), start, {name: getattr(call, name) for name in limits})

    @jax.jit
    def solve(self, ticket: np.int32) -> Result:
        return minimize(x0=self.start, args=(ticket,), **dict(self.fixed), **self.limits)

    @jax.jit
    def advance(self, state: SolverState | None, ticket: np.int32) -> tuple[SolverState, Result]:
        solver = Solver(**dict(self.fixed), **self.limits)
        state = solver.init(self.start, ticket) if state is None else solver.step(state, ticket)
        return state, solver.result(state)


def _solve(job: _BridgedSolve, channel: Channel, callback: Callable | None) -> "OptimizeResult":
    if callback is None:
        return _final(job.solve(channel.ticket))
    # Stepping from Python keeps the callback in the caller's thread, and so in 64-bit mode.
    (state, result), reported = job.advance(None, channel.ticket), 0
    while not state.done and channel.error is None:
        state, result = job.advance(state, channel.ticket)
        if result.nit > reported and channel.error is None:
            reported = int(result.nit)
            try:
                _call_back(callback, _progress(result))
            except StopIteration:
                return _progress(result, **STOPPED)
    return _final(result)


def _call_back(callback: Callable, progress: "OptimizeResult") -> None:
    # SciPy tells the two forms of callback apart by this name.
    if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
        callback(intermediate_result=progress)
    else:
        callback(progress.x)


def _progress(result: Result, **ending: Any) -> "OptimizeResult":
    return scipy.optimize.OptimizeResult(
        **ending,
        x=np.array(result.x),
        fun=float(result.fun),
        jac=np.array(result.grad),
        nit=int(result.nit),
        optimality=float(result.optimality),
        maxcv=float(result.violation),
        multipliers=np.concatenate([result.multipliers.eq, result.multipliers.ineq]),
    )


def _final(result: Result) -> "OptimizeResult":
    return _progress(
        result,
        success=bool(result.success),
        status=int(result.status),
        message=result.message,
    )
