"""The options that shape the compiled program."""

from collections.abc import Callable
from dataclasses import dataclass

from jaxtr.methods._newton import Choice
from jaxtr.parts import Method


@dataclass(frozen=True)
class Options:
    """The caller's inputs that shape the compiled program, and so are part of its key."""

    method: Method | Choice
    has_aux: bool = False
    loss: str | None = None
    """The loss of a least-squares problem; `None` for any other."""
    lanes: int | None = None
    history: bool = False
    callback: Callable | None = None
    progress: bool = False
    max_steps: int | None = None
    """The step limit, set only with `history`, where it is the number of rows to allocate."""
    sparsity: bool | str = "auto"
    errors: bool | str = False
    kernel: bool | str = "auto"
    seeks_root: bool = False
    """Whether the residuals must vanish."""

    @property
    def function_name(self) -> str:
        """The name of the objective in the entry point's signature, for messages."""
        return "fun" if self.loss is None or self.seeks_root else "residuals"
