"""Compiles a kernel with Numba once per CPU type, and afterwards loads its machine code without Numba.

Numba's own cache costs every process 0.7 s of imports and set-up, ten times what a job of the study spends
simulating. It also lets jobs that start together each compile, and misses edits to imported modules.

The code is kept in `$CV4Q_CACHE_DIR`, or else in the user's cache folder. A kernel is compiled again when any
file in its own folder changes, so it must take code and constants from nowhere else.
"""

import ctypes
import hashlib
import importlib
import importlib.util
import os
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path

import llvmlite
import llvmlite.binding as llvm
import numpy as np
from platformdirs import user_cache_path

from cv4q.notices import notify

_ENTRY = "cv4q_kernel"  # the name of the function in each compiled file
_DIGEST_BYTES = 32  # a cached file starts with the SHA-256 of its code
_load_lock = threading.Lock()
_engines: list[object] = []  # each owns the memory of one kernel


def load(module: str, function: str, signature: str) -> Callable[..., None]:
    """Return a compiled kernel. Calls to it release the GIL.

    A kernel is a function of integers and pointers that neither allocates nor raises.
    `signature` lists the arguments: `int` for an integer, and a NumPy type's name for a contiguous array.
    """
    with _load_lock:
        return _load(module, function, signature)


@cache
def _load(module: str, function: str, signature: str) -> Callable[..., None]:
    sources = b"".join(path.read_bytes() for path in [Path(__file__), *_source_files(module)])
    identity = (module, function, signature, llvmlite.__version__, llvm.get_process_triple(), *_cpu())
    name = f"{function}-{hashlib.sha256(repr(identity).encode() + sources).hexdigest()[:32]}"
    code = _load_or_build(name, lambda: _compile(module, function, signature))

    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _engines.append(engine)
    arguments = [
        ctypes.c_int64 if kind == "int" else np.ctypeslib.ndpointer(np.dtype(kind), flags="C_CONTIGUOUS")
        for kind in signature.split()
    ]
    return ctypes.CFUNCTYPE(None, *arguments)(engine.get_function_address(_ENTRY))


def _source_files(module: str) -> list[Path]:
    """Return the files of the module's folder."""
    spec = importlib.util.find_spec(module)
    source = Path(spec.origin or "") if spec else Path()
    files = sorted(source.parent.glob("*.py"))
    if source not in files:
        raise RuntimeError(f"The source of {module} was not found, so its compiled code could be stale.")
    return files


def _cpu() -> tuple[str, str]:
    """Return the CPU's name and features, unless Numba's variables ask for another."""
    if name := os.environ.get("NUMBA_CPU_NAME"):
        return name, os.environ.get("NUMBA_CPU_FEATURES", "")
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list the features on every platform
        return llvm.get_host_cpu_name(), ""


def has_avx512() -> bool:
    """Return whether kernels are compiled for AVX-512, which has 32 registers of 16 floats."""
    return "+avx512f" in _cpu()[1].split(",")


def _target_machine() -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(*_cpu(), opt=3, jit=True)


def _compile(module: str, function: str, signature: str) -> bytes:
    import numba

    arguments = [
        numba.int64 if kind == "int" else numba.types.CPointer(getattr(numba, kind))
        for kind in signature.split()
    ]
    # A kernel has no Python form, so NUMBA_DISABLE_JIT, which debuggers set, cannot apply to it.
    was_disabled = numba.config.DISABLE_JIT
    numba.config.DISABLE_JIT = False
    try:
        source = getattr(importlib.import_module(module), function)
        compiled = numba.cfunc(numba.void(*arguments), error_model="numpy", forceinline=True)(source)
    finally:
        numba.config.DISABLE_JIT = was_disabled
    code = llvm.parse_assembly(compiled.inspect_llvm())
    code.get_function(compiled.native_name).name = _ENTRY
    # Numba's wrapper reports errors through Python. These passes drop that part once the kernel has none.
    machine, passes = _target_machine(), llvm.create_new_module_pass_manager()
    passes.add_ipsccp_pass()
    passes.add_simplify_cfg_pass()
    passes.add_strip_dead_prototype_pass()
    passes.run(code, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    for callee in code.functions:
        if callee.is_declaration and not callee.name.startswith("llvm."):
            raise RuntimeError(f"The kernel {function} calls {callee.name}, so it cannot run without Numba.")
    return bytes(machine.emit_object(code))


def _load_or_build(name: str, build: Callable[[], bytes]) -> bytes:
    """Return the cached code of this name. Of processes that miss it together, only one builds it."""
    folder = Path(os.environ.get("CV4Q_CACHE_DIR") or user_cache_path("cv4q"))
    path = folder / f"{name}.o"
    if code := _read_code(path):
        return code
    from filelock import FileLock

    try:
        with FileLock(folder / f"{name}.lock", timeout=120):
            code = _read_code(path)
            if not code:
                code = build()
                path.write_bytes(hashlib.sha256(code).digest() + code)
    except OSError:  # the folder is read-only or full, or has no locks
        notify(
            f"Compiled kernels cannot be kept in {folder}, so each process compiles them again. Set "
            "CV4Q_CACHE_DIR to a folder in which you can write and lock files.",
            "no-kernel-cache",
        )
    return code or build()


def _read_code(path: Path) -> bytes | None:
    """Return the stored code, or None if it is missing or only partly written."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    code = stored[_DIGEST_BYTES:]
    return code if hashlib.sha256(code).digest() == stored[:_DIGEST_BYTES] else None
