"""Imports only point down the four floors, and nothing loads more than it needs."""

import ast
import re
import subprocess
import sys

import pytest

from support import ROOT

PACKAGE = ROOT / "workflow/cv4q"
FLOORS = {"statistics": 1, "quantum": 2, "files": 3, "adapters": 3, "study": 4, "cli": 4}
# The lowest floor that may use each library.
LIBRARIES = {
    1: "numpy scipy",
    2: "qiskit qiskit_aer numba llvmlite filelock platformdirs tqdm",
    3: "netCDF4 pandas openpyxl qiskit_addon_cutting samplomatic qiskit_qasm3_import openqasm3"
    " qiskit_addon_slc qiskit_ibm_runtime",
    4: "matplotlib pydantic yaml jinja2 snakemake snakemake_interface_common "
    "snakemake_interface_logger_plugins tabulate",
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("folder", FLOORS)
def test_imports_point_down(folder):
    allowed = {
        name for floor, names in LIBRARIES.items() if floor <= FLOORS[folder] for name in names.split()
    }
    below = {"__version__", *(name for name, floor in FLOORS.items() if floor <= FLOORS[folder])}
    for path in (PACKAGE / folder).rglob("*.py"):
        for name in imports(path):
            top, second, *_ = [*name.split("."), "__version__"]
            assert second in below if top == "cv4q" else top in allowed | sys.stdlib_module_names, (
                f"{path}: {name}"
            )


def test_every_folder_has_a_floor():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(FLOORS)


def loaded_by(module):
    code = f"import sys, {module}; print(*sys.modules)"
    return set(
        subprocess.run(
            [sys.executable, "-c", code], capture_output=True, text=True, check=True
        ).stdout.split()
    )


def test_importing_cv4q_loads_the_statistics_alone():
    modules = loaded_by("cv4q")
    assert {name.split(".")[1] for name in modules if name.startswith("cv4q.")} == {"statistics"}
    assert not modules & {"qiskit", "snakemake", "numba", "pandas", "matplotlib"}


def test_the_numerous_jobs_import_nothing_slow():
    jobs = [f"cv4q.study.jobs.{rule}" for rule in ("sample", "simulate", "controls", "estimate", "replicate")]
    modules = loaded_by(
        ", ".join([*jobs, "cv4q.quantum.engines.native.engine", "cv4q.quantum.by_cones.build"])
    )
    assert not modules & {
        "qiskit",
        "snakemake",
        "numba",
        "pandas",
        "matplotlib",
        "scipy",
        "xarray",
        "pydantic",
    }


def test_jobs_whose_fingerprint_leaves_out_the_surrogate_do_not_load_it():
    jobs = [f"cv4q.study.jobs.{rule}" for rule in ("sample", "simulate", "controls", "summarize")]
    modules = loaded_by(", ".join([*jobs, "cv4q.quantum.engines.native.engine"]))
    assert not [name for name in modules if name.startswith("cv4q.quantum.surrogate")]


def test_the_conda_environment_has_the_same_pins():
    pins = re.findall(r"([\w-]+)(?:\[\w+\])?(==\S+)", (ROOT / "envs/environment.yaml").read_text())
    assert len(pins) > 15
    assert {"".join(pin) for pin in pins} <= set((ROOT / "envs/requirements.txt").read_text().split())
