"""The native queue: how each thread passes members through a kernel's lanes.

A thread has three blocks of memory, each with room for one member in every lane. Members begin
together in `fresh`, step in `busy`, and wait in `done` until there are enough to finish together.
A lane of `busy` takes the next member from `fresh` as soon as its own has ended.

This code is the same for every kernel, and is compiled once. A `LaunchPlan` says the rest.
"""

import ctypes
from collections.abc import Callable
from ctypes import c_int64
from functools import partial
from typing import Any

from jaxtr._backends.kernel.cpu.words import Code, Word
from jaxtr._backends.kernel.ir.storage import ALIGNMENT

MAX_LANES = 64
# Why a call fails: memory ran out, or this process has no compiled kernel for its plan.
NO_MEMORY, UNKNOWN = 1, 2


def _words(names: str) -> list[tuple[str, Any]]:
    return [(name, c_int64) for name in names.split()]


class Transfer(ctypes.Structure):
    """A copy of some of a member's entries: `count` of `itemsize` bytes, at `place` in a block.

    `buffer` is the buffer of the call that they come from or go to, or −1 between blocks. The
    operand `rows` gives each member's row of that buffer, or is −1 if the row is the member's
    number. `blank` replaces each entry of a member that has been stopped. A list ends with a count
    of zero.
    """

    _fields_ = _words("count itemsize place buffer rows blank")


class LaunchPlan(ctypes.Structure):
    """A kernel, and the shape of one call to it.

    The plans form a linked list through `earlier`, which the handler searches by `key`. `start` is
    null until the kernel is compiled. `iterate` is null if `start` gives the results. `wanted` is
    the operand that says which members to solve, or −1 for all. `presses` points to the count of
    Ctrl-C. The last four are lists of transfers: from the operands to `fresh`, from there to
    `busy`, to `done`, and to the results.
    """

    _fields_ = _words(
        "key earlier start iterate finish lanes block_bytes scratch_bytes members threads wanted "
        "presses reading beginning ending writing"
    )


class Invocation(ctypes.Structure):
    """One call, or *job*, which its threads share.

    `unclaimed` is the first member that no thread has taken, and `workers` counts the threads that
    have not ended. `presses` is the count of Ctrl-C when the call began. `buffers` has the operands
    and then the results.
    """

    _fields_ = (
        *_words("plan unclaimed workers failure presses api future"),
        ("buffers", c_int64 * 0),
    )


class _Block(ctypes.Structure):
    """Memory for a member in every lane, how many lanes are filled, and the member in each."""

    _fields_ = (*_words("memory filled"), ("members", c_int64 * MAX_LANES))


class _Worker(ctypes.Structure):
    """One thread's state. It has claimed the members from `next` up to `last`."""

    _fields_ = (
        *_words("job scratch next last"),
        ("fresh", _Block),
        ("busy", _Block),
        ("done", _Block),
    )


def _records(address: Word) -> tuple[Any, Any, Any]:
    """The worker at an address, its job, and the job's plan."""
    worker = address.record(_Worker)
    job = worker.job.record(Invocation)
    return worker, job, job.plan.record(LaunchPlan)


def _each_transfer(code: Code, transfers: Word, body: Callable[[Any, Word, int], None]) -> None:
    """Emit `body(transfer, count, itemsize)` for each transfer of a list, once for each size."""
    cursor = code.variable(transfers)
    with code.repeat(lambda: cursor.record(Transfer).count):
        each = cursor.record(Transfer)
        for size in (8, 4, 2, 1):
            with code.when(each.itemsize.equals(size)):
                body(each, each.count.read(), size)
        cursor.set(cursor + ctypes.sizeof(Transfer))


def _copy(
    count: Word, size: int, to: Word, to_stride: Word, source: Word, source_stride: Word
) -> None:
    """Copy `count` entries of `size` bytes. The strides are in bytes."""
    code = count.code
    left, writing, reading = map(code.variable, (count, to, source))
    for together in (4, 1) if size >= 4 else (1,):
        with code.repeat(partial(left.__ge__, together)):
            for _ in range(together):
                writing.at(0, size).set(reading.at(0, size))
                writing.set(writing + to_stride)
                reading.set(reading + source_stride)
            left.set(left - together)


def move(
    code: Code, address: Word, transfers: Word, to: Word, to_lane: Word, source: Word, lane: Word
) -> None:
    """Take one member from a lane of one block's memory to a lane of another's."""
    lanes = _records(address)[2].lanes.read()

    def transfer(each: Any, count: Word, size: int) -> None:
        writing, reading = to + each.place + to_lane * size, source + each.place + lane * size
        _copy(count, size, writing, lanes * size, reading, lanes * size)

    _each_transfer(code, transfers, transfer)


def exchange(code: Code, address: Word, where: Word, writes: Word) -> None:
    """Read all of a block's members from the buffers of the call, or write their results."""
    (_, job, plan), block = _records(address), where.record(_Block)
    memory, filled, lanes = block.memory.read(), block.filled.read(), plan.lanes.read()
    blanks = writes & _is_stopped(job)

    def transfer(each: Any, count: Word, size: int) -> None:
        buffer, rows = job.buffers.at(each.buffer).read(), each.rows.read()
        first = code.select(blanks, each.address + Transfer.blank.offset, memory + each.place)
        across = code.select(blanks, 0, size)
        # Most results are scalars, whose loops would take far longer than their copies.
        scalars = code.select(writes & count.equals(1), filled, 0)
        with code.each(scalars) as lane:
            buffer.at(block.members.at(lane), size).set((first + lane * across).at(0, size))
        with code.each(filled - scalars) as lane:
            row = code.variable(block.members.at(lane))
            with code.when(rows >= 0):
                row.set(job.buffers.at(rows).at(row, 4))
            # Each end is an address and a stride. Writing and reading swap the two.
            in_buffer = buffer + row * (count * size), size
            in_block = first + lane * across, lanes * across
            ends = zip(in_buffer + in_block, in_block + in_buffer, strict=True)
            _copy(count, size, *(code.select(writes, *pair) for pair in ends))

    _each_transfer(code, code.select(writes, plan.writing, plan.reading), transfer)


def _run(function: Word, worker: Any, job: Any, block: Any, active: Word) -> Word:
    """Call a kernel's function, and return the bits of the lanes that go on: none after Ctrl-C."""
    running = function.code.variable(0)
    with function.code.when(_is_stopped(job).equals(0)):
        running.set(function(block.memory, worker.scratch, job.buffers, active) & active)
    return running.read()


def _first_lanes(code: Code, count: Word) -> Word:
    """A bit for each of the first `count` lanes, of which there must be at least one."""
    return code.word(-1) >> (code.word(64) - count)


def _is_stopped(job: Any) -> Word:
    """Whether Ctrl-C has been pressed since the job began."""
    return job.plan.record(LaunchPlan).presses.at().read_atomically().differs(job.presses)


def begin(code: Code, address: Word) -> Word:
    """Fill `fresh` with unclaimed members and start them. Return the bits of those that go on."""
    worker, job, plan = _records(address)
    fresh = worker.fresh
    fresh.filled.set(0)
    with code.repeat(lambda: (fresh.filled < plan.lanes) & (worker.next < plan.members)):
        with code.when(worker.next.equals(worker.last)):
            worker.next.set(job.unclaimed.add_atomically(plan.lanes))
            worker.last.set(worker.next + plan.lanes)
        member = worker.next.read()
        wanted = code.variable(member < plan.members)
        with code.when(wanted & (plan.wanted >= 0)):
            wanted.set(job.buffers.at(plan.wanted).at(member, 1))
        with code.when(wanted):
            fresh.members.at(fresh.filled).set(member)
            fresh.filled.set(fresh.filled + 1)
        worker.next.set(member + 1)
    with code.when(fresh.filled.equals(0)):
        code.leave()
    code.call("exchange", address, fresh, 0)
    return _run(plan.start, worker, job, fresh, _first_lanes(code, fresh.filled))


def report(code: Code, address: Word, where: Word) -> None:
    """Finish the members of a block, write their results, and empty it."""
    (worker, job, plan), block = _records(address), where.record(_Block)
    with code.when(block.filled.differs(0) & plan.iterate.differs(0)):
        _run(plan.finish, worker, job, block, _first_lanes(code, block.filled))
    code.call("exchange", address, block, 1)
    block.filled.set(0)


def retire(code: Code, address: Word, where: Word, lane: Word) -> None:
    """Move a member that has ended to `done`."""
    (worker, _, plan), block = _records(address), where.record(_Block)
    done = worker.done
    code.call("move", address, plan.ending, done.memory, done.filled, block.memory, lane)
    done.members.at(done.filled).set(block.members.at(lane))
    done.filled.set(done.filled + 1)
    with code.when(done.filled.equals(plan.lanes)):
        code.call("report", address, done)


def iterate(code: Code, address: Word) -> None:
    """Step the lanes, and refill each as its member ends, until none is left."""
    worker, job, plan = _records(address)
    fresh, busy, all_lanes = worker.fresh, worker.busy, _first_lanes(code, plan.lanes)
    # A bit for each lane of `busy` that holds a member, and for each of `fresh` whose member runs.
    occupied, started = code.variable(0), code.variable(code.call("begin", address))
    taken = code.variable(0)
    with code.repeat(lambda: occupied | fresh.filled):
        with code.repeat(lambda: occupied.differs(all_lanes) & fresh.filled.differs(0)):
            runs, lane = (started >> taken) & 1, code.lowest_bit(occupied ^ -1)
            with code.when(runs):
                code.call("move", address, plan.beginning, busy.memory, lane, fresh.memory, taken)
                busy.members.at(lane).set(fresh.members.at(taken))
                occupied.set(occupied | (code.word(1) << lane))
            with code.when(runs.equals(0)):
                code.call("retire", address, fresh, taken)
            taken.set(taken + 1)
            with code.when(taken.equals(fresh.filled)):
                started.set(code.call("begin", address))
                taken.set(0)
        with code.when(occupied):
            running = _run(plan.iterate, worker, job, busy, occupied)
            with code.repeat(lambda: occupied.differs(running)):
                lane = code.lowest_bit(occupied ^ running)
                code.call("retire", address, busy, lane)
                occupied.set(occupied ^ (code.word(1) << lane))
    code.call("report", address, worker.done)


def work(code: Code, address: Word) -> None:
    """One thread's share of a job. Its memory is on the heap, so no problem can fill its stack."""
    job = address.record(Invocation)
    plan = job.plan.record(LaunchPlan)
    memory = code.call("calloc", plan.block_bytes * 3 + plan.scratch_bytes + ALIGNMENT, 1)
    with code.when(memory.equals(0)):
        job.failure.set(NO_MEMORY)
        code.leave()
    start = (memory + ALIGNMENT) & -ALIGNMENT
    worker = code.local(_Worker, job=job, scratch=start + plan.block_bytes * 3, next=0, last=0)
    for place, block in enumerate((worker.fresh, worker.busy, worker.done)):
        block.memory.set(start + plan.block_bytes * place)
        block.filled.set(0)
    with code.when(plan.iterate):
        code.call("iterate", worker)
    with code.repeat(lambda: worker.next < plan.members):
        code.call("begin", worker)
        code.call("report", worker, worker.fresh)
    code.call("free", memory)


ROUTINES = move, exchange, begin, report, retire, iterate, work
