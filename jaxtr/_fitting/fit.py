"""What `curve_fit` returns."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxtr._api import report
from jaxtr._api.intervals import ONE_SIGMA, ends, quantile
from jaxtr._api.result import Result
from jaxtr._calls.program import ravel
from jaxtr._fitting.conversion import Shape, as_points
from jaxtr._fitting.data import Data
from jaxtr._fitting.model import CurveModel
from jaxtr._inputs import tables
from jaxtr._inputs.layout import Layout
from jaxtr._inputs.leaves import Split, is_traced, split
from jaxtr._inputs.warn import warn
from jaxtr._linalg.vectors import finite_or_zero, max_norm, size_or_one
from jaxtr._problem.finite_differences import fill_by_differences
from jaxtr._problem.units import power_of_two
from jaxtr._records.status import Status
from jaxtr._uncertainty.formulas import noise_variance, times
from jaxtr._xla.settings import solver_settings

# The options of a fit that its refits do not take.
_ONLY_FOR_THE_FIT = ("callback", "checkpoint", "chunk_size", "history", "mesh", "progress")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Setup:
    """The model, data and options of a fit, which its predictions and intervals need."""

    inputs: Split
    """The data and the options."""
    model: CurveModel = field(metadata={"static": True})
    ranks: tuple[int, ...] = field(metadata={"static": True})
    """For each of the arrays, how many axes it has for one curve. Any others come first."""
    batched: tuple[bool, ...] = field(metadata={"static": True})
    """For each field of the data, whether it came with the batch axes."""
    scatter_is_in_root: bool = field(default=False, metadata={"static": True})
    """Whether `Result._root` is scaled by the residuals' scatter. In old pickles it is not."""

    @classmethod
    def of(cls, model: CurveModel, data: Data, options: dict, batch_axes: int) -> "Setup":
        """Record a fit's inputs, and which of their arrays have the batch axes."""
        curve = data.y.ndim - batch_axes
        own = [0, curve, curve, 2, curve]
        batched = (
            False,
            *(v is not None and v.ndim > n for v, n in zip(data[1:], own[1:], strict=True)),
        )
        ranks = [
            leaf.ndim - batch_axes * has
            for part, has in zip((*data, options), (*batched, False), strict=True)
            for leaf in split(part).arrays
        ]
        return cls(split((data, options)), model, tuple(ranks), batched, scatter_is_in_root=True)

    def member(self, index: tuple) -> "Setup":
        """The setup of one curve of a batch."""
        pairs = zip(self.inputs.arrays, self.ranks, strict=True)
        return self.with_arrays([array[index[: array.ndim - rank]] for array, rank in pairs])

    def with_arrays(self, arrays: list) -> "Setup":
        """This setup with other arrays in its data and options."""
        return replace(self, inputs=replace(self.inputs, arrays=arrays))


def _from_result(name: str) -> Any:
    return property(lambda self: getattr(self.result, name))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model. It is a pytree, and like SciPy's answer it is the pair `x, covariance`.

    For a batch, every field has the batch axes, and `member` picks one curve's fit.

    Attributes:
        x: The parameters: a vector if `p0` is a sequence of numbers, and otherwise like `p0`.
        stderr: Their standard errors, like `x`.
        covariance: As in `Result`. JAX puts the keys of a dict in sorted order.
        chi_square: The sum of the squared residuals, in units of `sigma`; or of their loss.
        dof: The points, less the parameters that they determine. A complex point counts twice.
        success: Whether the fit converged.
        status: An integer that compares with `Status`.
        message: What happened and what to try.
        result: The `Result` of the solve.
    """

    result: Result
    chi_square: Array
    _setup: Setup

    x, stderr, covariance = map(_from_result, ("x", "stderr", "covariance"))
    success, status, message, dof = map(_from_result, ("success", "status", "message", "_dof"))

    def __iter__(self) -> Iterator[Any]:
        # Whoever takes only the pair, as from SciPy, expects to be told of a failure.
        if not is_traced(self.status) and np.any(np.asarray(self.status) != Status.CONVERGED):
            warn(f"curve_fit did not converge. {self.message}")
        return iter((self.x, self.covariance))

    def __len__(self) -> int:
        return 2

    def __getitem__(self, index: int | slice) -> Any:
        if isinstance(index, slice) or (isinstance(index, int) and -2 <= index < 2):
            return tuple(self)[index]
        raise IndexError("A fit is the pair (x, covariance). For one of a batch, use fit.member.")

    def member(self, *index: int) -> "Fit":
        """The fit of one curve of a batch.

        Args:
            *index: The curve's place along each batch axis.
        """
        if len(index) != np.ndim(self.status):
            raise IndexError(
                f"The batch has shape {np.shape(self.status)}: give an index for each axis."
            )
        result = self.result
        for place in index:
            result = result[place]
        return Fit(result, self.chi_square[index], self._setup.member(index))

    def predict(self, xdata: Any = None) -> tuple[Any, Any]:
        """The model's values at some points, and their standard errors.

        The errors are the covariance, carried through the model's Jacobian. If a parameter is not
        determined, they hold only at points where the data do determine the curve.

        Args:
            xdata: The points, in any form that `curve_fit` takes. By default, the fitted ones.

        Returns:
            The values and the errors. For a joint fit, both are like the model's output.
        """
        return self._for_each(lambda fit: fit._predict(xdata))

    def intervals(self, level: float = ONE_SIGMA) -> tuple[Any, Any]:
        """The lower and upper ends of the profile intervals, as `jaxtr.intervals` gives them.

        Args:
            level: The probability to cover. The default is that of one standard deviation, 68.3%.
        """
        return self._for_each(Fit._intervals, quantile(self.result, level))

    def _intervals(self, width: Array) -> tuple[Any, Any]:
        data, options = self._setup.inputs.merge()
        options = {name: value for name, value in options.items() if name not in _ONLY_FOR_THE_FIT}
        return ends(self._setup.model.residuals, self.result, (data,), width, options)

    def _predict(self, xdata: Any) -> tuple[Any, Any]:
        layout, model = Layout(self.x), self._setup.model
        x = self._setup.inputs.merge()[0].x if xdata is None else as_points(xdata, layout.dtype)
        x, p = jax.tree.map(tables.as_data, x), layout.flatten(self.x)

        def curves(p: Array) -> Any:
            output = model.curves(x, layout.unflatten(p))
            return output if model.joint else jnp.asarray(output)

        def flat(place: int, p: Array) -> Array:
            return ravel(jax.tree.leaves(curves(p))[place], p.dtype)

        leaves, structure = jax.tree.flatten(found := curves(p))
        errors = [
            self._standard_error(partial(flat, i), p, leaf.shape) for i, leaf in enumerate(leaves)
        ]
        return found, jax.tree.unflatten(structure, errors)

    def _standard_error(self, curve: Callable[[Array], Array], p: Array, shape: Shape) -> Array:
        """The standard error of a flattened curve. If complex, its parts' variances are added."""
        slopes, known = jax.jacfwd(curve)(p).T, self.result
        assert known._root is not None
        with solver_settings():
            if not is_traced(slopes) and not np.isfinite(slopes).all():
                slopes = fill_by_differences(curve, p, slopes, True, p, None, Layout(self.x).eps)
            # The covariance's root gives the value without cancellation. Derivatives come from the
            # covariance itself, since the root has none.
            root = stop_gradient(known._root)
            if known._loss == "linear" and not (known._absolute or self._setup.scatter_is_in_root):
                root = times(root, stop_gradient(noise_variance(self.chi_square, self.dof)) ** 0.5)
            images = finite_or_zero(root) @ stop_gradient(slopes)
            unit = power_of_two(size_or_one(max_norm(finite_or_zero(images))))
            variance = jnp.sum((images / unit) ** 2, axis=0)
            # A root that is not finite makes every error so: infinite if no residual was left to
            # estimate the scatter, and NaN after a failure.
            variance += jnp.sum(jnp.where(jnp.isfinite(root), 0, jnp.abs(root)))
            finite, slopes = finite_or_zero(self.covariance), slopes / unit
            plain = finite_or_zero(jnp.sum(slopes * (finite @ slopes), axis=0))
            variance += plain - stop_gradient(plain)
            return unit * jnp.sqrt(jnp.sum(variance.reshape(-1, *shape), axis=0))

    def _for_each(self, action: Any, *extras: Any) -> Any:
        """`action(fit, *extras)` for each member, where the extras have the batch axes."""
        if not np.ndim(self.status):
            return action(self, *extras)
        setup, result = self._setup, split(self.result)
        pairs = zip(setup.inputs.arrays, setup.ranks, strict=True)
        axes = [0 if array.ndim > rank else None for array, rank in pairs]

        def one(result: Split, chi_square: Array, arrays: list, *extras: Any) -> Any:
            member = Fit(result.merge(), chi_square, setup.with_arrays(arrays))
            return member._for_each(action, *extras)

        mapped = jax.vmap(one, (0, 0, axes, *[0] * len(extras)))
        return mapped(result, self.chi_square, setup.inputs.arrays, *extras)

    def __repr__(self) -> str:
        if not report.is_readable(self.result):
            return report.summary(self.result, "Fit")
        with np.errstate(all="ignore"):
            reduced = np.asarray(self.chi_square) / np.asarray(self.dof)
        if np.ndim(reduced):
            quality = f"reduced chi-square {report.spread(reduced, 4)}"
        else:
            quality = f"chi-square {self.chi_square:.6g} for {self.dof} degrees of freedom"
            quality += f", reduced {reduced:.4g}"
        source = "from sigma" if self.result._absolute else "scaled by the reduced chi-square"
        if self.result._loss != "linear":
            source = f"by the sandwich estimate, under the {self.result._loss} loss"
        return report.summary(self.result, "Fit", misfit=quality, errors=source)
