"""Compiles a kernel with Numba once per CPU type, and afterwards loads its machine code without Numba.

Numba's own cache costs every process 0.7 s of imports and set-up, ten times what a job of the study spends
simulating. It also lets jobs that start together each compile, and misses edits to imported modules.
"""

import ctypes
import hashlib
import importlib
import importlib.util
import os
import tempfile
import threading
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path

import llvmlite
import llvmlite.binding as llvm
import numpy as np
from platformdirs import user_cache_path

_ENTRY = "cv4q_kernel"
_DIGEST_BYTES = 32
_loading = threading.Lock()
_engines: list[object] = []  # each owns the memory of one kernel


def load(module: str, function: str, signature: str) -> Callable[..., None]:
    """A function of integers and pointers that neither allocates nor raises. Calls release the GIL.

    `signature` lists the arguments: `int` for an integer, and a NumPy type's name for a contiguous array.
    """
    with _loading:
        return _load(module, function, signature)


@cache
def _load(module: str, function: str, signature: str) -> Callable[..., None]:
    sources = b"".join(path.read_bytes() for path in [Path(__file__), *_sources(module)])
    identity = (module, function, signature, llvmlite.__version__, llvm.get_process_triple(), *_cpu())
    name = f"{function}-{hashlib.sha256(repr(identity).encode() + sources).hexdigest()[:32]}"
    code = _cached(name, lambda: _compile(module, function, signature))

    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _engines.append(engine)
    arguments = [
        ctypes.c_int64 if kind == "int" else np.ctypeslib.ndpointer(np.dtype(kind), flags="C_CONTIGUOUS")
        for kind in signature.split()
    ]
    return ctypes.CFUNCTYPE(None, *arguments)(engine.get_function_address(_ENTRY))


def _sources(module: str) -> list[Path]:
    """The files of the module's folder. A kernel takes code and constants from nowhere else."""
    spec = importlib.util.find_spec(module)
    source = Path(spec.origin or "") if spec else Path()
    if source not in (files := sorted(source.parent.glob("*.py"))):
        raise RuntimeError(f"The source of {module} was not found, so its compiled code could be stale.")
    return files


def _cpu() -> tuple[str, str]:
    """The CPU's name and features, unless Numba's variables ask for another."""
    if name := os.environ.get("NUMBA_CPU_NAME"):
        return name, os.environ.get("NUMBA_CPU_FEATURES", "")
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list the features on every platform
        return llvm.get_host_cpu_name(), ""


def has_avx512() -> bool:
    """Whether kernels are compiled for its 32 registers of 16 floats."""
    return "+avx512f" in _cpu()[1].split(",")


def _target_machine() -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(*_cpu(), opt=3, jit=True)


def _compile(module: str, function: str, signature: str) -> bytes:
    import numba

    arguments = [
        numba.int64 if k == "int" else numba.types.CPointer(getattr(numba, k)) for k in signature.split()
    ]
    # A kernel has no Python form, so NUMBA_DISABLE_JIT, which debuggers set, cannot apply to it.
    disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, False
    try:
        source = getattr(importlib.import_module(module), function)
        compiled = numba.cfunc(numba.void(*arguments), error_model="numpy", forceinline=True)(source)
    finally:
        numba.config.DISABLE_JIT = disabled
    code = llvm.parse_assembly(compiled.inspect_llvm())
    code.get_function(compiled.native_name).name = _ENTRY
    for used in code.functions:
        if used.is_declaration and not used.name.startswith("llvm."):
            raise RuntimeError(f"The kernel {function} calls {used.name}, so it cannot run without Numba.")
    return bytes(_target_machine().emit_object(code))


def _cached(name: str, build: Callable[[], bytes]) -> bytes:
    code = None
    for folder in _cache_folders():
        path = folder / f"{name}.o"
        if stored := _read(path):
            return stored
        from filelock import FileLock

        try:
            with FileLock(folder / f"{name}.lock", timeout=120):
                if stored := _read(path):
                    return stored
                code = code or build()
                path.write_bytes(hashlib.sha256(code).digest() + code)
                return code
        except OSError:  # read-only, full or without locks: try the next folder
            continue
    return code or build()


def _read(path: Path) -> bytes | None:
    """The stored code, unless it is missing or only partly written."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    code = stored[_DIGEST_BYTES:]
    return code if hashlib.sha256(code).digest() == stored[:_DIGEST_BYTES] else None


def _cache_folders() -> Iterator[Path]:
    yield Path(os.environ.get("CV4Q_CACHE_DIR") or user_cache_path("cv4q"))
    # The code in a cache gets run, so one in the shared temporary folder must be this user's alone.
    if hasattr(os, "getuid"):
        private = Path(tempfile.gettempdir()) / f"cv4q-{os.getuid()}"
        try:
            private.mkdir(mode=0o700, exist_ok=True)
            status = private.lstat()
        except OSError:
            return
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:
            yield private
