"""The kernels are compiled once, wherever the cache has to go, and for any CPU."""

import errno
import os
import platform
import py_compile
import subprocess
import sys

import pytest

from cv4q.quantum import jit

LOAD = """
import sys
from cv4q.quantum.jit import load
from cv4q.quantum.engines.native.trajectories import _SIGNATURE
load("cv4q.quantum.engines.native.small_kernels", "flip_signs", _SIGNATURE)
print("compiled" if "numba" in sys.modules else "loaded")
"""
FILL = """
import sys, numpy
from cv4q.quantum.jit import load
load("outer.inner.kernel", "fill", "int64")(out := numpy.zeros(1, int))
print(out[0], "compiled" if "numba" in sys.modules else "loaded")
"""
SIMULATE = """
import cv4q
pec = cv4q.PEC(cv4q.ising(6, 4), cv4q.Noise.uniform(0.01))
print(*pec.simulate(pec.qpd.sample(2, seed=1), "y", 500, seed=2).ravel())
"""


def start(code, **variables):
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    return subprocess.Popen([sys.executable, "-c", code], env=environment, stdout=subprocess.PIPE, text=True)


def words(*processes):
    return [word for process in processes for word in process.communicate()[0].split()]


def test_jobs_that_start_together_compile_once_even_without_a_writable_cache(tmp_path):
    (tmp_path / "file").touch()
    variables = {"CV4Q_CACHE_DIR": tmp_path / "file/cache", "TMPDIR": tmp_path}
    assert sorted(words(*[start(LOAD, **variables) for _ in range(3)])) == ["compiled", "loaded", "loaded"]

    (cached,) = tmp_path.glob("cv4q-*/*.o")
    cached.write_bytes(cached.read_bytes()[:-1])
    assert words(start(LOAD, NUMBA_DISABLE_JIT=1, **variables)) == ["compiled"]


def test_an_edit_anywhere_in_a_kernels_folder_compiles_it_again(tmp_path):
    """However deep the folder lies."""
    folder = tmp_path / "outer/inner"
    folder.mkdir(parents=True)
    (folder / "kernel.py").write_text("from outer.inner.constants import N\ndef fill(out):\n    out[0] = N\n")
    for number, expected in ((1, "compiled"), (1, "loaded"), (22, "compiled")):
        (folder / "constants.py").write_text(f"N = {number}\n")
        assert words(start(FILL, PYTHONPATH=tmp_path, CV4Q_CACHE_DIR=tmp_path)) == [str(number), expected]


def test_a_kernel_without_its_source_is_refused(tmp_path, monkeypatch):
    (tmp_path / "bytecode_only.py").write_text("def fill(out): pass")
    py_compile.compile(tmp_path / "bytecode_only.py", tmp_path / "bytecode_only.pyc")
    (tmp_path / "bytecode_only.py").unlink()
    monkeypatch.syspath_prepend(tmp_path)
    for module in ("bytecode_only", "cv4q.quantum.moved_away"):
        with pytest.raises(RuntimeError, match=f"source of {module} was not found"):
            jit.load(module, "fill", "int64")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK], ids=["Lustre", "NFS"])
def test_a_file_system_without_locks(tmp_path, monkeypatch, code):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", flock)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setenv("CV4Q_CACHE_DIR", str(tmp_path))
    assert jit._cached("kernel", lambda: b"code") == b"code"


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names an x86 CPU")
def test_a_cpu_without_avx_gives_the_same_outcomes():
    """It has no fused multiply-add either, so a rounding may tip a rare shot."""
    plain, native = (
        words(start(SIMULATE, NUMBA_CPU_NAME="x86-64", NUMBA_CPU_FEATURES="")),
        words(start(SIMULATE)),
    )
    assert len(native) == 1000
    assert sum(a != b for a, b in zip(plain, native, strict=True)) <= 1
