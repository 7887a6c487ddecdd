"""A device that runs the GPU's own kernels on the CPU, with a fiber for each of a block's threads.

A thread runs until it has to meet others, at a shuffle, a product on the tensor cores or a barrier.
So one that reads too early finds old values, and one that waits in vain is an error.
"""

import numpy as np
from llvmlite import binding
from numba import cfunc, njit, types

from h2dask._batch.closures import call_entry, entry_of
from h2dask._gpu import fibers
from h2dask._gpu.commands import WIDE_SUM
from h2dask._gpu.memory import doubles_at, layout, pieces, words_at
from h2dask._gpu.ptx import KERNELS, lowered
from h2dask._gpu.replay import Replay
from h2dask._gpu.simt import LANES
from h2dask._native.intrinsics import advance
from h2dask._native.jit import inner

MOST, STACK, CONTEXT = 1024, 32 << 10, 5120
BLOCK = MOST // LANES  # the number of the group of all threads, after those of the warps
state_at, STATE_TYPE = layout(
    **dict.fromkeys(
        ["entry", "launch", "count", "tiles", "block", "thread", "events", "spare"], "i8"
    )
)
group_at, GROUP_TYPE = layout(members="i8", arrived="i8", meetings="i8")
_memory = [
    np.zeros(size, np.uint8)
    for size in (
        STATE_TYPE.itemsize,
        24 * (BLOCK + 1),
        CONTEXT * (MOST + 1),
        STACK * MOST,
        8 * MOST,
        2 * 8 * 3 * MOST,
        48 << 10,
        8 * len(KERNELS),
    )
]
STATE, GROUPS, CONTEXTS, STACKS, DONE, SLOTS, SHARED, ENTRIES = (x.ctypes.data for x in _memory)
WARPS = tuple(each.warps for each in KERNELS)


@inner
def open_if_complete(group):
    if group.arrived == group.members:
        group.arrived, group.meetings = 0, group.meetings + 1


@inner
def meet(number):
    group, state = group_at(GROUPS + 24 * number), state_at(STATE)
    before, own = group.meetings, CONTEXTS + CONTEXT * state.thread
    group.arrived, state.events = group.arrived + 1, state.events + 1
    open_if_complete(group)
    while group.meetings == before:
        fibers._swapcontext(own, CONTEXTS + CONTEXT * MOST)


@inner
def exchange(a, b, c):
    """Three numbers from each lane of this warp."""
    warp, lane = divmod(state_at(STATE).thread, LANES)
    turn = group_at(GROUPS + 24 * warp).meetings & 1
    slots = advance(doubles_at(SLOTS), 3 * (MOST * turn + LANES * warp))
    slots[3 * lane], slots[3 * lane + 1], slots[3 * lane + 2] = a, b, c
    meet(warp)
    return slots


def shuffle(value, lane):
    return np.int32(exchange(1.0 * value, 0.0, 0.0)[3 * lane])


def barrier():
    meet(BLOCK)


def mma(sums, a0, a1, b):
    lane, slots = state_at(STATE).thread % LANES, exchange(a0, a1, b)
    for e in range(4):
        row, col = lane >> 2, 2 * (lane & 3) + (e & 1)
        for k in range(4):
            sums[e] += slots[3 * (4 * row + k) + (e >> 1)] * slots[3 * (4 * col + k) + 2]


@inner
def run_thread(_):
    s = state_at(STATE)
    thread, everyone = s.thread, group_at(GROUPS + 24 * BLOCK)
    call_entry(s.entry, (s.launch, s.count, s.tiles, s.block, thread, SHARED))
    words_at(DONE)[thread], everyone.members, s.events = 1, everyone.members - 1, s.events + 1
    open_if_complete(everyone)


@inner
def run_block(warps):
    s, main, everyone = state_at(STATE), CONTEXTS + CONTEXT * MOST, group_at(GROUPS + 24 * BLOCK)
    for number in range(BLOCK + 1):
        group = group_at(GROUPS + 24 * number)
        group.members, group.arrived = LANES * (warps if number == BLOCK else 1), 0
    for p in range(6 << 10):
        doubles_at(SHARED)[p] = np.nan
    for thread in range(LANES * warps):
        own, words_at(DONE)[thread] = CONTEXTS + CONTEXT * thread, 0
        fibers._getcontext(own)
        words_at(own)[1], words_at(own)[2], words_at(own)[4] = main, STACKS + STACK * thread, STACK
        fibers._makecontext(own, entry_of(run_thread, 1), 3, STATE + 56, STATE + 56, 0)
    while everyone.members:
        before = s.events
        for thread in range(LANES * warps - 1, -1, -1):
            if not words_at(DONE)[thread]:
                s.thread = thread
                fibers._swapcontext(main, CONTEXTS + CONTEXT * thread)
        if s.events == before:
            raise RuntimeError("threads wait for each other in vain")


@inner
def launch(number, listed, count, tiles, _):
    s = state_at(STATE)
    s.entry, s.launch, s.count, s.tiles = words_at(ENTRIES)[number], listed, count, tiles
    for block in range(tiles if number >= WIDE_SUM else pieces(tiles, WARPS[number])):
        s.block = block
        run_block(WARPS[number])


@njit
def launcher():
    return entry_of(launch, 5)


def machine_code(number):
    """An engine that holds a thread of the kernel, which calls the functions above."""
    text, name = lowered(number)
    module = binding.parse_assembly(text.replace("@h2dask_", "@emulated_"))
    machine = binding.Target.from_default_triple().create_target_machine(opt=1, jit=True)
    engine = binding.create_mcjit_compiler(module, machine)
    return engine, engine.get_function_address(name)


class Emulator(Replay):
    """It runs one block at a time, so only one thread may use it."""

    def __init__(self):
        super().__init__("emulator")
        doubles, words = types.CPointer(types.float64), types.int32
        self.symbols = {
            "emulated_shuffle": cfunc(words(words, words))(shuffle),
            "emulated_barrier": cfunc(types.void())(barrier),
            "emulated_mma": cfunc(types.void(doubles, *[types.float64] * 3))(mma),
        }
        for name, function in self.symbols.items():
            binding.add_symbol(name, function.address)
        self.engines, entries = zip(*map(machine_code, range(len(KERNELS))), strict=True)
        _memory[-1].view(np.int64)[:] = entries

    def equipment(self):
        words, kept = super().equipment()
        return words | {"kernels": launcher()}, kept
