"""The cache follows all that is compiled in, and a Numba that has changed still works."""

import importlib
import inspect
import json
import os
import re
import subprocess
import sys
import types
import uuid

import numba
import pytest
from numba.core import caching, codegen, compiler, dispatcher, registry

from h2dask._batch import blocks, table
from h2dask._native import cache as hashing
from h2dask._native import jit

SETTINGS = """
from enum import IntEnum
from typing import NamedTuple
import numpy as np
from h2dask._native.jit import inner
from h2dask._native.intrinsics import intrinsic

IMPORTED, ATTRIBUTE, DEEP, TABLE, UNUSED = 1, 2, 3, np.array([4]), 0

class Kind(IntEnum):
    ONE = 5

class Pair(NamedTuple):
    first: int
    second: int

class Writer:
    def write(self, context, kind):
        return context.get_constant(kind, 6)

def constant(number):
    def typer(_, x):
        return x(x), lambda c, b, s, a: b.add(c.get_constant(x, number), Writer().write(c, x))
    return intrinsic(typer)

built = constant(7)

@inner
def callee(x, default=8):
    return DEEP + TABLE[0] + Kind.ONE.value + built(x) + default + 9
"""
CALLER = """
import {0} as settings
from {0} import IMPORTED, callee
from h2dask._native.jit import compiled

@compiled
def total(pair):
    return IMPORTED + settings.ATTRIBUTE + callee(pair.first) + LATER + pair.second

LATER = 10
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Each call gives the result of a new process with these settings, and its compilations."""
    name = f"settings_{uuid.uuid4().hex}"
    (tmp_path / f"{name}_caller.py").write_text(CALLER.format(name))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def run(source=SETTINGS):
        (tmp_path / f"{name}.py").write_text(source)
        importlib.invalidate_caches()
        for module in name, f"{name}_caller":
            sys.modules.pop(module, None)
        caller = importlib.import_module(f"{name}_caller")
        return caller.total(caller.settings.Pair(0, 11)), len(caller.total.stats.cache_misses)

    return run


def test_whatever_is_compiled_in_is_compiled_again_when_it_changes(run):
    assert [run(), run(SETTINGS.replace("]), 0", "]), 1  # no change"))] == [(66, 1), (66, 0)]
    for old in "= 1,", " 2,", " 3,", "[4]", "= 5", " 6)", "(7)", "=8", "+ 9":
        new = "".join(str(int(x) + 100) if x.isdigit() else x for x in old)
        assert run(SETTINGS.replace(old, new)) == (166, 1), old
    swapped = SETTINGS.replace("first: int\n    second", "second: int\n    first")
    assert run(swapped) == (55, 1)


def test_our_own_code_follows_a_constant_from_a_file_that_is_not_compiled(monkeypatch):
    monkeypatch.setattr(hashing, "_hashed_definition", hashing._hashed_definition.__wrapped__)
    before = hashing.fingerprint(table.row_block)
    assert hashing.fingerprint(table.row_block) == before
    monkeypatch.setattr(table, "ROW_SHIFT", blocks.ROW_SHIFT + 1)
    assert hashing.fingerprint(table.row_block) != before


def rename_in_cache(monkeypatch, name):
    other = types.ModuleType(caching.__name__)
    exec(re.sub(rf"\b{name}\b", "_renamed", inspect.getsource(caching)), vars(other))
    for module in caching, dispatcher:
        monkeypatch.setattr(module, "FunctionCache", other.FunctionCache)


CHANGES = {
    "_impl": lambda patch: rename_in_cache(patch, "_impl"),
    "_cache_file": lambda patch: rename_in_cache(patch, "_cache_file"),
    "FunctionCache": lambda patch: patch.delattr(caching, "FunctionCache"),
    "JITCodeLibrary": lambda patch: patch.delattr(codegen, "JITCodeLibrary"),
    "its methods": lambda patch: patch.setattr(codegen, "JITCodeLibrary", type("Bare", (), {})),
    "Compiler": lambda patch: patch.delattr(compiler, "Compiler"),
    "cpu_target": lambda patch: patch.setattr(registry, "cpu_target", object()),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_numba_that_has_changed_still_compiles_and_caches(run, monkeypatch, name):
    assert run() == (66, 1)
    CHANGES[name](monkeypatch)
    for module in "h2dask._native.cache", "h2dask._native.linking":
        monkeypatch.delitem(sys.modules, module)
    monkeypatch.setattr(jit, "_inner_options", jit._inner_options.__wrapped__)
    assert [run(), run()] == [(66, int(name != "_impl")), (66, 0)]


def test_this_numba_has_all_that_we_use():
    """Or else the tests above would pass while the first run took twice as long."""
    assert {"pipeline_class", "_nrt", "no_cfunc_wrapper"} <= jit._inner_options().keys()
    assert type(jit.compiled(lambda: 1)._cache).__name__ == "CheckedCache"


SOLVE = """
import sys, numpy as np
from numba.core import caching, ccallback, codegen  # the second needs the first as it is
if "plain" in sys.argv:
    del caching.FunctionCache, codegen.JITCodeLibrary
import h2dask
A = h2dask.from_kernel(np.arange(600.0), h2dask.kernels.Exponential(9), nugget=0.1)
print(h2dask.factorize(A).solve(np.ones(600)).tolist())
"""


@pytest.mark.slow
def test_plain_numba_gives_the_same_solution(tmp_path):
    def solve(*arguments, **variables):
        command = [sys.executable, "-c", SOLVE, *arguments]
        return json.loads(subprocess.check_output(command, env=os.environ | variables))

    assert solve("plain", NUMBA_CACHE_DIR=str(tmp_path)) == pytest.approx(solve(), rel=1e-9)
