"""The native function that XLA calls, through its foreign function interface.

It finds the plan that the call names, and shares the job with the threads of XLA's own pool, which
flush denormals as XLA's code does. No thread waits for another: the last to leave tells XLA.

The records mirror `xla/ffi/api/c_api.h`, against which a test checks them.
"""

import ctypes
from ctypes import c_int32, c_int64
from typing import Any

from jaxtr._backends.kernel.cpu import queue
from jaxtr._backends.kernel.cpu.queue import Invocation, LaunchPlan
from jaxtr._backends.kernel.cpu.words import Code, Word

API_VERSION, METADATA_EXTENSION, ABORTED = (0, 3), 1, 10
_FAILURES = {
    queue.NO_MEMORY: b"jaxtr: there is not enough memory for the solve.",
    queue.UNKNOWN: b"jaxtr: the kernel of this program could not be compiled in this process. To "
    b"move a compiled program between processes, use jax.export or kernel=False.",
}
LAYOUTS: dict[str, type[ctypes.Structure]] = {}


def _layout(name: str, *fields: str | tuple[str, Any], extensible: bool = True) -> Any:
    """Define a struct of XLA's interface. A field is a 64-bit word unless it is given a type."""
    head = ("struct_size", "extension_start") if extensible else ()
    typed = [(each, c_int64) if isinstance(each, str) else each for each in (*head, *fields)]
    LAYOUTS[name] = type(name, (ctypes.Structure,), {"_fields_": typed})
    return LAYOUTS[name]


_Version = _layout("Api_Version", ("major_version", c_int32), ("minor_version", c_int32))
_Extension = _layout(
    "Metadata_Extension", "struct_size", ("type", c_int32), "next", "metadata", extensible=False
)
_Metadata = _layout(
    "Metadata",
    "struct_size",
    ("api_version", _Version),
    ("traits", c_int32),
    "state_type_id",
    extensible=False,
)
_Buffer = _layout("Buffer", ("dtype", c_int32), "data")
_Scalar = _layout("Scalar", ("dtype", c_int32), "value", extensible=False)
_Frame = _layout(
    "CallFrame",
    "api",
    "ctx",
    ("stage", c_int32),
    ("args", _layout("Args", "size", "types", "args")),
    ("rets", _layout("Rets", "size", "types", "rets")),
    ("attrs", _layout("Attrs", "size", "types", "names", "attrs")),
    "future",
)
_Api = _layout(
    "Api",
    ("api_version", _Version),
    "internal_api",
    "XLA_FFI_Error_Create",
    ("unread", c_int64),
    "XLA_FFI_Error_Destroy",
    ("unused", c_int64 * 8),
    "XLA_FFI_ThreadPool_Schedule",
    "XLA_FFI_ThreadPool_NumThreads",
    "XLA_FFI_Future_Create",
    "XLA_FFI_Future_SetAvailable",
    "XLA_FFI_Future_SetError",
)
_layout("Error_Create_Args", "message", ("errc", c_int32))
_layout("Error_Destroy_Args", "error")
_layout("ThreadPool_Schedule_Args", "ctx", "task", "data")
_layout("ThreadPool_NumThreads_Args", "ctx", "num_threads")
_layout("Future_Create_Args", "future")
_layout("Future_SetAvailable_Args", "future")
_layout("Future_SetError_Args", "future", "error")


class Registry(ctypes.Structure):
    """What Python shares with the handler: the newest plan, and a function that compiles one."""

    _fields_ = (("newest", c_int64), ("compile", c_int64), ("messages", ctypes.c_char_p * 3))

    def __init__(self) -> None:
        super().__init__()
        for failure, message in _FAILURES.items():
            self.messages[failure] = message


REGISTRY = Registry()


def _call_api(code: Code, api: Word, name: str, **fields: Any) -> tuple[Word, Any]:
    """Call `XLA_FFI_<name>`. Return its result, and the record of its arguments."""
    layout = LAYOUTS[f"{name}_Args"]
    args = code.local(layout, struct_size=ctypes.sizeof(layout), extension_start=0, **fields)
    return getattr(api.record(_Api), f"XLA_FFI_{name}")(args), args


def _registry(code: Code) -> Any:
    return code.word(ctypes.addressof(REGISTRY)).record(Registry)


def _error(code: Code, api: Word, failure: Any) -> Word:
    message = _registry(code).messages.at(failure)
    return _call_api(code, api, "Error_Create", message=message, errc=ABORTED)[0]


def assist(code: Code, address: Word) -> None:
    """Work on a job that several threads share. The last to end frees it and tells XLA."""
    job = address.record(Invocation)
    code.call("work", job)
    with code.when(job.workers.add_atomically(-1).equals(1)):
        api, future, failure = job.api.read(), job.future.read(), job.failure.read()
        code.call("free", job)
        with code.when(failure):
            _call_api(code, api, "Future_SetError", future=future, error=_error(code, api, failure))
            code.leave()
        _call_api(code, api, "Future_SetAvailable", future=future)


def _answer_metadata_query(code: Code, frame: Any) -> None:
    """If XLA is only asking which version of its interface this is written for, say and return."""
    with code.when(frame.extension_start):
        extension = frame.extension_start.record(_Extension)
        with code.when(extension.type.equals(METADATA_EXTENSION)):
            metadata = extension.metadata.record(_Metadata)
            metadata.api_version.struct_size.set(ctypes.sizeof(_Version))
            metadata.api_version.extension_start.set(0)
            metadata.api_version.major_version.set(API_VERSION[0])
            metadata.api_version.minor_version.set(API_VERSION[1])
            metadata.traits.set(0)
            metadata.state_type_id.set(0)
            code.leave()


def _compiled_plan(code: Code, frame: Any) -> Any:
    """Find the plan that the call names, and have its kernel compiled if it is not yet.

    If no member needs this stage, the handler returns to XLA at once, and nothing is compiled.
    """
    key = frame.attrs.attrs.at().record(_Scalar).value.at().read()
    cursor = code.variable(_registry(code).newest)
    with code.repeat(lambda: cursor.record(LaunchPlan).key.differs(key)):
        cursor.set(cursor.record(LaunchPlan).earlier)
        with code.when(cursor.equals(0)):
            code.leave(_error(code, frame.api, queue.UNKNOWN))
    plan = cursor.record(LaunchPlan)
    with code.when(plan.wanted >= 0):
        wanted = frame.args.args.at(plan.wanted).record(_Buffer).data
        with code.when(code.call("memchr", wanted, 1, plan.members).equals(0)):
            code.leave()
    with code.when(plan.start.read_atomically().equals(0)):
        with code.when(compile_ := _registry(code).compile.read()):
            compile_(key)
        with code.when(plan.start.equals(0)):
            code.leave(_error(code, frame.api, queue.UNKNOWN))
    return plan


def _thread_count(code: Code, frame: Any, plan: Any) -> Word:
    """The threads that the plan asks for, or the size of XLA's pool if that is less."""
    pool = code.local(Invocation, workers=1)
    with code.when(plan.threads > 1):
        error, _ = _call_api(
            code,
            frame.api,
            "ThreadPool_NumThreads",
            ctx=frame.ctx,
            num_threads=pool.address + Invocation.workers.offset,
        )
        with code.when(error):
            _call_api(code, frame.api, "Error_Destroy", error=error)
    return code.select(pool.workers < plan.threads, pool.workers, plan.threads)


def handle(code: Code, address: Word) -> Word:
    """The function that XLA calls with a call frame. It returns an XLA error, or null."""
    frame = address.record(_Frame)
    _answer_metadata_query(code, frame)
    plan, operands, results = _compiled_plan(code, frame), frame.args, frame.rets
    job_bytes = (operands.size + results.size) * 8 + ctypes.sizeof(Invocation)
    job = code.call("calloc", job_bytes, 1).record(Invocation)
    with code.when(job.address.equals(0)):
        code.leave(_error(code, frame.api, queue.NO_MEMORY))
    job.plan.set(plan)
    job.presses.set(plan.presses.at().read_atomically())
    for first, count, buffers in (
        (0, operands.size, operands.args),
        (operands.size, results.size, results.rets),
    ):
        with code.each(count) as place:
            job.buffers.at(place + first).set(buffers.at(place).record(_Buffer).data)

    threads = _thread_count(code, frame, plan)
    with code.when(threads > 1):
        job.workers.set(threads)
        job.api.set(frame.api)
        job.future.set(_call_api(code, frame.api, "Future_Create")[1].future)
        frame.future.set(job.future)
        with code.each(threads - 1):
            _call_api(
                code,
                frame.api,
                "ThreadPool_Schedule",
                ctx=frame.ctx,
                task=code.module.globals["assist"],
                data=job,
            )
        code.call("assist", job)
        code.leave()
    code.call("work", job)
    failure = job.failure.read()
    code.call("free", job)
    with code.when(failure):
        code.leave(_error(code, frame.api, failure))
    return code.word(0)


def module() -> str:
    """The text of the handler and the queue. Its function `handle` is the one to register."""
    code = Code()
    for routine in (*queue.ROUTINES, assist, handle):
        code.define(routine)
    return str(code.module)
