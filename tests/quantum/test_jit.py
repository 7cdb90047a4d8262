"""The kernels are compiled once, and for any CPU. They also run where their cache cannot be written."""

import errno
import os
import platform
import py_compile
import subprocess
import sys

import pytest

from cv4q.quantum import jit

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


def test_a_kernel_is_compiled_once_and_again_after_an_edit_or_a_torn_write(tmp_path, monkeypatch):
    """The edit may be to any file of the kernel's folder, however deep that lies."""
    folder = tmp_path / "outer/inner"
    folder.mkdir(parents=True)
    (folder / "kernel.py").write_text("from outer.inner.constants import N\ndef fill(out):\n    out[0] = N\n")
    (folder / "constants.py").write_text("N = 1\n")
    monkeypatch.setenv("CV4Q_CACHE_DIR", str(tmp_path / "cache"))
    together = words(start(FILL, PYTHONPATH=tmp_path), start(FILL, PYTHONPATH=tmp_path))
    assert sorted(together) == ["1", "1", "compiled", "loaded"]

    (cached,) = tmp_path.glob("cache/*.o")
    cached.write_bytes(cached.read_bytes()[:-1])
    assert jit._load_or_build(cached.stem, lambda: b"new") == b"new"

    (folder / "constants.py").write_text("N = 22\n")
    assert words(start(FILL, NUMBA_DISABLE_JIT=1, PYTHONPATH=tmp_path)) == ["22", "compiled"]


def test_an_unwritable_cache_folder_costs_a_warning_that_names_its_variable(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("CV4Q_CACHE_DIR", str(tmp_path / "file/cache"))
    with pytest.warns(UserWarning, match="cannot be kept in .*file/cache, .* Set CV4Q_CACHE_DIR"):
        assert jit._load_or_build("kernel", lambda: b"code") == b"code"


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
    monkeypatch.setenv("CV4Q_CACHE_DIR", str(tmp_path))
    assert jit._load_or_build("kernel", lambda: b"code") == b"code"


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names an x86 CPU")
def test_a_cpu_without_avx_gives_the_same_outcomes(capsys):
    """It has no fused multiply-add either, so a rounding may tip a rare shot."""
    plain = words(start(SIMULATE, NUMBA_CPU_NAME="x86-64", NUMBA_CPU_FEATURES=""))
    exec(SIMULATE, {})
    native = capsys.readouterr().out.split()
    assert len(native) == 1000
    assert sum(a != b for a, b in zip(plain, native, strict=True)) <= 1
