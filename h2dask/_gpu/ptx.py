"""The kernels by number, and their PTX, by Numba and LLVM's NVPTX target. It needs no card."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numba
from llvmlite import binding
from numba import types

from h2dask._gpu.commands import AT_ONCE, TILE, WIDE_SUM, find_tile
from h2dask._gpu.panels import cholesky_panel, householder_panel, substitute_tile
from h2dask._gpu.products import STAGED_BYTES
from h2dask._gpu.simt import LANES, OPTIONS, Team
from h2dask._gpu.sums import sum_tile, thin_sum_tile, wide_sum_tile
from h2dask._gpu.tiles import evaluate_tile, fold_tile, norm_tile
from h2dask._native.cache import remembered

_TILE_BYTES = 8 * TILE * LANES
_TRIPLE = "nvptx64-nvidia-cuda"
_SIGNATURE = types.none(*[types.int64] * 6)
_FOUR = "{double, double, double, double}"
# Before sm_90, the tensor cores take half of the block at a time.
_M16N8K4 = (
    "mma.sync.aligned.m16n8k4.row.col.f64.f64.f64.f64 {$0,$1,$2,$3},{$4,$5},{$6},{$0,$1,$2,$3};"
)
_M8N8K4 = "mma.sync.aligned.m8n8k4.row.col.f64.f64.f64.f64 {$0,$1},{$4},{$6},{$0,$1}; "
_M8N8K4 += "mma.sync.aligned.m8n8k4.row.col.f64.f64.f64.f64 {$2,$3},{$5},{$6},{$2,$3};"
# The usual root has a branch for rare arguments, which keeps a thread's entries from overlapping.
# This one takes two of Newton's steps, and is as good for 0 and all normal numbers.
_ROOT = (
    "{ .reg .f64 y, g, h, r; max.f64 y, $1, 0d0010000000000000; rsqrt.approx.ftz.f64 y, y; "
    "mul.f64 g, $1, y; mul.f64 h, y, 0.5; neg.f64 y, g; fma.rn.f64 r, y, h, 0.5; "
    "fma.rn.f64 g, g, r, g; fma.rn.f64 h, h, r, h; neg.f64 y, g; fma.rn.f64 r, y, g, $1; "
    "fma.rn.f64 $0, r, h, g; }"
)
_ENTRIES = f"<{AT_ONCE} x double>"


class Kernel(NamedTuple):
    function: Callable[[Team, int, int], None]
    warps: int  # of a block
    shared: int  # bytes
    blocks: int  # that should fit on a multiprocessor, which bounds the registers


KERNELS = (
    Kernel(sum_tile, 4, 0, 3),
    Kernel(fold_tile, 4, 4 * _TILE_BYTES, 4),
    Kernel(evaluate_tile, 4, 0, 4),
    Kernel(norm_tile, 4, 0, 8),
    Kernel(substitute_tile, 4, 4 * _TILE_BYTES, 4),
    Kernel(wide_sum_tile, 4, STAGED_BYTES, 3),
    Kernel(thin_sum_tile, 4, 2 * 4 * 8 * LANES, 6),
    Kernel(cholesky_panel, 16, 4 * 8 * LANES, 2),
    Kernel(householder_panel, 32, 0, 1),
)


def thread_of(number: int) -> Callable[[int, int, int, int, int, int], None]:
    """What one thread of this kernel runs, to be compiled."""
    function, warps = KERNELS[number][:2]
    tiles_per_block = 1 if number >= WIDE_SUM else warps

    def run(launch: int, count: int, tiles: int, block: int, thread: int, shared: int) -> None:
        team = Team(thread % LANES, LANES, thread // LANES, warps, shared)
        own = tiles_per_block * block + team.warp % tiles_per_block
        if own < tiles:
            command, tile = find_tile(launch, count, own)
            function(team, command, tile)

    return run


def _surroundings(number: int, thread: str, capability: int) -> str:
    """LLVM's text for a kernel's entry, and for the symbols of `simt`."""
    kernel, mma = KERNELS[number], _M16N8K4 if capability >= 90 else _M8N8K4
    sums = "\n".join(f"%c{k} = extractvalue {_FOUR} %old, {k}" for k in range(4))
    roots = "\n".join(
        f"%x{k} = extractelement {_ENTRIES} %r0, i32 {k}\n"
        f'%y{k} = call double asm "{_ROOT}", "=d,d"(double %x{k}) nounwind memory(none)\n'
        f"%r{k + 1} = insertelement {_ENTRIES} %r{k}, double %y{k}, i32 {k}"
        for k in range(AT_ONCE)
    )
    return f"""
@shared = internal addrspace(3) global [{kernel.shared} x i8] undef, align 16
declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
declare i32 @"{thread}"(ptr, ptr, i64, i64, i64, i64, i64, i64)

define i32 @h2dask_shuffle(i32 %value, i32 %lane) convergent {{
  %other = call i32 asm sideeffect "shfl.sync.idx.b32 $0, $1, $2, 31, -1;", "=r,r,r"
      (i32 %value, i32 %lane) convergent
  ret i32 %other
}}
define {_ENTRIES} @h2dask_roots({_ENTRIES} %r0) {{
  {roots}
  ret {_ENTRIES} %r{AT_ONCE}
}}
define double @sqrt(double %x) {{
  %root = call double asm "sqrt.rn.f64 $0, $1;", "=d,d"(double %x) nounwind memory(none)
  ret double %root
}}
define void @h2dask_barrier() convergent {{
  call void asm sideeffect "barrier.sync 0;", "~{{memory}}"() convergent
  ret void
}}
define void @h2dask_mma(ptr %sums, double %a0, double %a1, double %b) convergent {{
  %old = load {_FOUR}, ptr %sums
  {sums}
  %new = call {_FOUR} asm "{mma}", "=&d,=&d,=&d,=&d,d,d,d,0,1,2,3"
      (double %a0, double %a1, double %b, double %c0, double %c1, double %c2, double %c3)
      convergent nounwind memory(none)
  store {_FOUR} %new, ptr %sums
  ret void
}}
define ptx_kernel void @run(i64 %launch, i64 %count, i64 %tiles) {{
  %result = alloca ptr
  %error = alloca ptr
  %tid = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  %ctaid = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
  %thread = zext i32 %tid to i64
  %block = zext i32 %ctaid to i64
  %status = call i32 @"{thread}"(ptr %result, ptr %error, i64 %launch, i64 %count, i64 %tiles,
      i64 %block, i64 %thread, i64 ptrtoint (ptr addrspace(3) @shared to i64))
  ret void
}}
"""


def lowered(number: int) -> tuple[str, str]:
    """LLVM's text for one thread of a kernel, not yet optimized, and that function's name."""
    options: dict[str, Any] = {**OPTIONS, "no_cpython_wrapper": True}
    thread = numba.njit(_SIGNATURE, **options)(thread_of(number))
    result: Any = thread.overloads[_SIGNATURE.args]
    return result.library.get_llvm_str(), result.fndesc.mangled_name


def _compiled(number: int, capability: int) -> str:
    text, name = lowered(number)
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    machine = binding.Target.from_triple(_TRIPLE).create_target_machine(
        cpu=f"sm_{capability}", features="+ptx78", opt=3
    )
    text = text.replace(f"@llvm.sqrt.v{AT_ONCE}f64", "@h2dask_roots")
    texts = text, _surroundings(number, name, capability)
    module, entry = map(binding.parse_assembly, texts)
    for each in module, entry:
        each.triple, each.data_layout = _TRIPLE, str(machine.target_data)
    module.link_in(entry)
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != "run":
            value.linkage = "internal"
            if value.is_function:
                value.add_function_attribute("alwaysinline")
    options = binding.create_pipeline_tuning_options(speed_level=3)
    options.loop_vectorization = options.slp_vectorization = False
    builder, inliner = binding.create_pass_builder(machine, options), binding.ModulePassManager()
    inliner.add_always_inliner_pass()
    inliner.run(module, builder)
    builder = binding.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
    kernel = KERNELS[number]
    head, body = machine.emit_assembly(module).split("\n{\n", 1)
    return f"{head}\n.maxntid {LANES * kernel.warps}\n.minnctapersm {kernel.blocks}\n{{\n{body}"


def ptx_of(number: int, capability: int) -> str:
    """One kernel, named "run", for a card of this compute capability, such as 90."""
    return remembered(_compiled, number, min(capability, 90) // 10 * 10)
