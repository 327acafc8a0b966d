"""LLVM's code generator. The compiler's own passes leave nothing for its optimiser to do."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

from llvmlite import binding as llvm


class Processor(NamedTuple):
    """What code is generated for."""

    triple: str
    name: str
    features: str
    vector_bits: int
    level: int
    """The code generator's optimisation level. Above 1 it takes longer and gains nothing here."""


@contextlib.contextmanager
def _parsed(text: str, processor: Processor) -> Iterator[tuple[Any, Any]]:
    """Parse LLVM's text. Yield the target machine, and the module with its locals in registers."""
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    target = llvm.Target.from_triple(processor.triple)
    options = {"opt": processor.level, "reloc": "pic", "codemodel": "small"}
    with (
        target.create_target_machine(processor.name, processor.features, **options) as machine,
        llvm.create_context() as context,
        llvm.parse_assembly(text, context) as module,
    ):
        module.triple, module.data_layout = processor.triple, str(machine.target_data)
        module.verify()
        if " = alloca " in text:
            passes = llvm.create_new_module_pass_manager()
            passes.add_sroa_pass()
            passes.run(
                module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options())
            )
        yield machine, module


def object_code(text: str, processor: Processor) -> bytes:
    """Compile a module of LLVM's text to an object file."""
    with _parsed(text, processor) as (machine, module):
        return machine.emit_object(module)


def assembly(text: str, processor: Processor) -> str:
    """Compile a module of LLVM's text to the target's assembly language."""
    with _parsed(text, processor) as (machine, module):
        return machine.emit_assembly(module)
