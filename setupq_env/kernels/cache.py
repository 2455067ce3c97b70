"""The cache of compiled code, in place of numba's.

numba's own cache misses changes in constants and in other files, and keeps an index that a crash or two writers can
spoil. Here each compiled function is one file, named for its fingerprint and starting with its checksum. Whatever goes
wrong, be it a damaged file, a folder that cannot be written or a change inside numba, the function is compiled afresh.
"""

import contextlib
import hashlib
import pickle
import sys
import uuid
from pathlib import Path
from types import FunctionType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import sigutils
from numba.core.base import BaseContext
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from platformdirs import user_cache_path

from setupq_env.kernels.fingerprint import UnknownInputError, fingerprint, is_ours

_TOOLS = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)


class KernelCache(NullCache):
    """numba calls `load_overload` before it compiles for a signature, and `save_overload` after, under its lock."""

    def __init__(self, function: FunctionType, options: dict[str, Any]) -> None:
        self._function = function
        self._name = function.__qualname__
        self._options = repr(sorted((key, sorted(v) if isinstance(v, set) else v) for key, v in options.items()))
        self._compiled_as: str | None = None  # the fingerprint at the last compile, or "" if it had none
        self._paths: dict[str, Path] = {}  # where to save each signature that is being compiled

    def fingerprint(self, callers: tuple[int, ...] = ()) -> str:
        present = fingerprint(self._function, self._function.__module__, self._name, self._options, callers=callers)
        if self._compiled_as not in (None, present):
            raise UnknownInputError  # what calls it would be linked with code that holds older constants
        return present

    def load_overload(self, *arguments: Any, **options: Any) -> CompileResult | None:
        self._function.__qualname__ = self._name
        try:
            return self._load(*arguments, **options)
        except Exception:
            self._compiled_as = ""
            return None

    def save_overload(self, *arguments: Any, **options: Any) -> None:
        self._function.__qualname__ = self._name
        with contextlib.suppress(Exception):
            self._save(*arguments, **options)

    def _load(self, signature: Any, context: BaseContext) -> CompileResult | None:
        self._paths.pop(str(signature), None)
        if is_ours(self._function.__module__):
            rtsys.initialize(context)  # our kernels need no more, and the rest of numba takes half a second to import
        else:
            context.refresh()
        code = self.fingerprint()
        arguments, result = sigutils.normalize_signature(signature)
        machine = (*_TOOLS, *context.codegen().magic_tuple(), numba.config.BOUNDSCHECK, int(numba.config.OPT))
        key = fingerprint(None, code, tuple(arguments), result, machine)
        folder = Path(numba.config.CACHE_DIR or user_cache_path("setupq"))
        path = folder / f"{self._function.__name__:.40}-{key:.32}.nbc"
        self._compiled_as = code
        with contextlib.suppress(Exception):
            content = path.read_bytes()
            if hashlib.sha256(content[32:]).digest() == content[:32]:
                return CompileResult._rebuild(context, *pickle.loads(content[32:]))
        self._paths[str(signature)] = path
        self._function.__qualname__ = f"{self._name}_{code:.12}"  # code from different processes is linked by name
        return None

    def _save(self, signature: Any, compiled: CompileResult) -> None:
        path = self._paths.pop(str(signature), None)
        if path is None or compiled.lifted or compiled.library.has_dynamic_globals:
            return
        content = dumps(compiled._reduce())
        partial = path.with_suffix(f".{uuid.uuid4().hex[:12]}")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(hashlib.sha256(content).digest() + content)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
