"""Compiled code on disk. Whatever happens to it costs a compilation and nothing more.

Numba's own files trust their contents, and share an index that two processes can each rewrite, so
that one signature ends up with the code of another. Here each signature has a file to itself, named
by a hash and checked by one. It relies on Numba's private classes, so importing it may fail.

Numba freezes each global that a function names, and inlines its callees, but its cache notices
changes to neither. So the names are followed here, through functions, closures and classes, to the
values that they have in this process. That covers constants from any file, and those that depend on
the machine, and leaves out comments and all code that only Python runs.
"""

import hashlib
import inspect
import logging
import pickle
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple, cast

import numba
import numpy as np
from numba import types
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.serialize import dumps

from h2dask._disk import staged

_DIGEST = hashlib.sha256().digest_size
_logger = logging.getLogger("h2dask")
_LIBRARIES = {"llvmlite", "numba", "numpy", "scipy", *sys.stdlib_module_names}  # known by name
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


def _beside(source: str) -> Path:
    return Path(source).with_name("__pycache__")


class _Files:
    """In the place of Numba's index and data files."""

    def __init__(self, folder: str, function: Callable[..., Any], options: Any) -> None:
        self._folder, self._function, self._options = Path(folder), function, options
        self._stem = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"

    def _path(self, key: Any) -> Path:
        name = fingerprint((numba.__version__, sys.version, self._options, self._function, key))
        return self._folder / f"{self._stem}.{name}.nbc"

    def load(self, key: Any) -> Any:
        path = self._path(key)
        if not path.exists():  # a read-only installation may have come with it
            path = _beside(inspect.getfile(self._function)) / path.name
        try:
            stored = path.read_bytes()
        except FileNotFoundError:
            return None
        if hashlib.sha256(stored[_DIGEST:]).digest() != stored[:_DIGEST]:
            raise ValueError("its checksum is wrong")
        stored_key, code = pickle.loads(stored[_DIGEST:])
        return code if stored_key == key else None

    def save(self, key: Any, code: Any) -> None:
        data = dumps((key, code))
        with staged(self._path(key)) as scratch:
            scratch.write_bytes(hashlib.sha256(data).digest() + data)

    def flush(self) -> None:
        for path in self._folder.iterdir():
            if path.name.startswith(self._stem + "."):
                path.unlink(missing_ok=True)


class _ReadOnly(NamedTuple):
    """The last of Numba's locators, whose own take only a folder that they can write to."""

    folder: Path

    @classmethod
    def from_function(cls, _: Any, source: str) -> "_ReadOnly":
        return cls(_beside(source))

    def get_cache_path(self) -> str:
        return str(self.folder)

    def get_source_stamp(self) -> None:
        """Our files' names have no use for this, or for the next."""

    def get_disambiguator(self) -> None: ...

    def ensure_cache_path(self) -> None:
        raise PermissionError("no folder is writable")


class _Located(CompileResultCacheImpl):
    _locator_classes: Any = [*CompileResultCacheImpl._locator_classes, cast(Any, _ReadOnly)]  # noqa: RUF012


@cache
def _say_once_that_nothing_is_kept() -> None:
    _logger.warning(
        "h2dask: compiled code cannot be kept, so every process will compile it again; set "
        "NUMBA_CACHE_DIR to a writable folder, or run your program once while installing"
    )


class CheckedCache(FunctionCache):
    """Raises AttributeError if Numba has changed."""

    _impl_class = _Located

    def __init__(self, function: Callable[..., Any], options: Any) -> None:
        super().__init__(function)
        del self._cache_file  # fails if Numba has renamed it, and would pass over ours
        self._cache_file = _Files(self.cache_path, function, options)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception as error:
            _logger.info("h2dask: ignoring compiled code in %s: %s", self.cache_path, error)
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception as error:
            _logger.info("h2dask: cannot keep compiled code in %s: %s", self.cache_path, error)
            if isinstance(error, OSError):
                _say_once_that_nothing_is_kept()


def remembered(function: Callable[..., str], *args: int) -> str:
    """`function(*args)`, kept beside the compiled code, and like it under a hash of the source."""
    result = None
    with suppress(Exception):
        files = CheckedCache(function, ())._cache_file
        result = files.load(args)
    if result is None:
        result = function(*args)
        with suppress(Exception):
            files.save(args, result)
    return result


def _is_followed(module: str | None) -> bool:
    return module is not None and module.partition(".")[0] not in _LIBRARIES


def _names(code: CodeType) -> list[str]:
    """The globals and attributes that this code names, with those of the functions inside it."""
    inside = (each for each in code.co_consts if isinstance(each, CodeType))
    return [*code.co_names, *(name for each in inside for name in _names(each))]


def _named_in(namespace: dict[str, Any], names: list[str]) -> dict[str, Any]:
    return {name: namespace[name] for name in names if name in namespace}


def _contents(definition: Any) -> tuple[Any, ...]:
    """What a function or a class is made of."""
    if isinstance(definition, type):
        members = vars(definition).items()
        own = {name: x for name, x in members if not name.startswith("__") or callable(x)}
        return definition.__bases__, own
    names = _names(definition.__code__)
    used = _named_in(definition.__globals__, names)
    modules = [x for x in used.values() if isinstance(x, ModuleType) and _is_followed(x.__name__)]
    return (
        definition.__code__,
        (definition.__defaults__, definition.__kwdefaults__),
        [cell.cell_contents for cell in definition.__closure__ or ()],
        used,
        [_named_in(vars(module), names) for module in modules],
    )


def _parts(value: Any) -> Any:
    """The values that a compound one consists of, or None for a simple one."""
    if isinstance(value, tuple | list):
        return value
    if isinstance(value, dict):
        return value.items()
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, CodeType):
        return value.co_code, value.co_consts, repr((value.co_names, value.co_varnames))
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, partial):
        return value.func, value.args, value.keywords
    if isinstance(value, property):
        return (value.fget,)
    if isinstance(value, types.Type):  # of a record, the order of the fields matters too
        return str(value), getattr(value, "instance_class", None), getattr(value, "types", ())
    if hasattr(value, "__wrapped__"):  # an intrinsic, an entry point or a class method
        return (value.__wrapped__,)
    return vars(value).items() if _is_followed(type(value).__module__) else None


def _spelled(value: Any, definitions: list[Any]) -> Iterator[str]:
    """The value as text. Functions and classes stand by name, and are added to `definitions`."""
    if isinstance(value, FunctionType | type):
        if _is_followed(value.__module__):
            definitions.append(value)
        yield f"{value.__module__}.{value.__qualname__}"
    elif isinstance(value, ModuleType):
        yield value.__name__
    elif isinstance(value, int | float | complex | str | bytes | None):
        yield repr(value)
    elif (parts := _parts(value)) is None:
        yield _ADDRESS.sub("", repr(value))
    else:
        yield "("
        for part in (type(value), *parts):
            yield from _spelled(part, definitions)
        yield ")"


def _hashed(value: Any) -> tuple[bytes, list[Any]]:
    """The hash of a value's own text, and the functions and classes that it refers to."""
    definitions: list[Any] = []
    return hashlib.sha256(" ".join(_spelled(value, definitions)).encode()).digest(), definitions


@cache  # Numba, too, reads a function's globals only once
def _hashed_definition(definition: Any) -> tuple[bytes, list[Any]]:
    return _hashed(_contents(definition))


def fingerprint(value: Any) -> str:
    """A hash of a value, and of all functions, classes and constants that it leads to."""
    first, pending = _hashed(value)
    digest, places = hashlib.sha256(first), dict[Any, int]()
    while pending:
        if (definition := pending.pop()) not in places:
            places[definition] = len(places)
            own, others = _hashed_definition(definition)
            digest.update(own)
            pending += others
        digest.update(b"%d," % places[definition])  # closures of one name are told apart
    return digest.hexdigest()[:16]
