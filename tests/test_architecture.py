"""Imports only point down, and nothing loads more than it needs."""

import ast
import graphlib
import re
import subprocess
import sys

import pytest

from support import ROOT

PACKAGE = ROOT / "workflow/cv4q"
TREES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): ast.parse(path.read_text())
    for path in sorted(PACKAGE.rglob("*.py"))
}
# The folders and loose files on each floor. Each may import only what stands before it.
FLOORS = {
    0: "arrays formatting public notices opening ibm_json progress threads",
    1: "statistics",
    2: "quantum",
    3: "files store batch estimator adapters",
    4: "study cli __main__",
}
QUANTUM = (
    "paulis circuits noise layering rotations cones jit surrogate shots by_cones checks learning "
    "noisy_circuit shot_time encoding instances engines simulator estimation pec extrapolation planning"
)
# The lowest floor that may use each library.
LIBRARIES = {
    0: "numpy chardet tqdm",
    1: "scipy xarray",  # xarray only within `Estimate.to_xarray`
    2: "qiskit qiskit_aer numba llvmlite filelock platformdirs",
    3: "netCDF4 pandas openpyxl qiskit_addon_cutting samplomatic qiskit_qasm3_import openqasm3"
    " qiskit_addon_slc qiskit_ibm_runtime mitiq cirq",
    4: "matplotlib pydantic pydantic_core yaml jinja2 snakemake snakemake_interface_common "
    "snakemake_interface_logger_plugins tabulate",
}
NUMEROUS_JOBS = [
    f"cv4q.study.jobs.{rule}" for rule in ("sample", "simulate", "controls", "estimate", "replicate")
]


def imports(module):
    """Those inside functions and those for types too."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def imported_modules(module):
    for name in imports(module):
        parent = name.rpartition(".")[0]
        yield from [known for known in (name, f"{name}.__init__", parent) if known in TREES][:1]


def parts_of(package):
    """Each of its folders and loose files, with those that it imports."""
    depth, parts = package.count(".") + 1, {}
    for module in TREES:
        if module.startswith(f"{package}.") and (part := module.split(".")[depth]) != "__init__":
            inside = (other for other in imported_modules(module) if other.startswith(f"{package}."))
            parts.setdefault(part, set()).update(
                {other.split(".")[depth] for other in inside} - {part, "__init__"}
            )
    return parts


@pytest.mark.parametrize(
    ("package", "order"), [("cv4q", " ".join(FLOORS.values())), ("cv4q.quantum", QUANTUM)]
)
def test_imports_point_down(package, order):
    order, parts = order.split(), parts_of(package)
    assert sorted(parts) == sorted(order)
    assert sum(map(len, parts.values())) > len(order)
    assert {part: up for part in order if (up := parts[part] - set(order[: order.index(part)]))} == {}


def test_no_package_has_an_import_loop_among_its_files_and_folders():
    for module in TREES:
        if module.endswith(".__init__"):
            graphlib.TopologicalSorter(parts_of(module.removesuffix(".__init__"))).prepare()
    graphlib.TopologicalSorter({module: set(imported_modules(module)) for module in TREES}).prepare()


def test_each_floor_uses_only_its_libraries():
    floors = {part: floor for floor, parts in FLOORS.items() for part in parts.split()} | {"__init__": 1}
    lowest = {name: floor for floor, names in LIBRARIES.items() for name in names.split()}
    for module in TREES:
        for library in {name.split(".")[0] for name in imports(module)} - {"cv4q"} - sys.stdlib_module_names:
            assert lowest[library] <= floors[module.split(".")[1]], f"{module}: {library}"


def test_a_kernel_imports_only_from_the_folder_that_keys_its_cache():
    """A kernel's module is named in a string, for `jit.load`. Its parts import Numba."""
    sources = "".join(path.read_text() for path in PACKAGE.glob("quantum/**/*.py"))
    kernels = set(re.findall(r'"(cv4q\.quantum\.[\w.]+)"', sources))
    parts = {module for module in TREES if any(name.startswith("numba") for name in imports(module))}
    assert len(kernels) == 6
    for module in kernels | parts - {"cv4q.quantum.jit"}:
        others = set(imported_modules(module)) - {"cv4q.quantum.jit"}  # its source is in every key
        assert {other.rpartition(".")[0] for other in others} <= {module.rpartition(".")[0]}


def test_the_tests_mirror_the_folders():
    folders = {path.parent.relative_to(ROOT / "tests") for path in ROOT.glob("tests/**/test_*.py")}
    assert [folder for folder in folders if not (PACKAGE / folder).is_dir()] == []


def loaded_by(module):
    code = f"import sys, {module}; print(*sys.modules)"
    return set(
        subprocess.run(
            [sys.executable, "-c", code], capture_output=True, text=True, check=True
        ).stdout.split()
    )


def test_importing_cv4q_loads_the_statistics_alone():
    modules = loaded_by("cv4q")
    parts = {name.split(".")[1] for name in modules if name.startswith("cv4q.")}
    assert parts == {"arrays", "formatting", "notices", "public", "statistics"}
    assert not modules & {"qiskit", "snakemake", "numba", "pandas", "matplotlib"}


def test_the_numerous_jobs_import_nothing_slow():
    lazy = ["cv4q.quantum.engines.native.engine", "cv4q.quantum.by_cones.build"]
    slow = {"qiskit", "snakemake", "numba", "pandas", "matplotlib", "scipy", "xarray", "pydantic"}
    assert not loaded_by(", ".join(NUMEROUS_JOBS + lazy)) & slow


def test_the_conda_environment_has_the_same_pins():
    pins = re.findall(r"([\w-]+)(?:\[\w+\])?(==\S+)", (ROOT / "envs/environment.yaml").read_text())
    assert len(pins) > 15
    assert {"".join(pin) for pin in pins} <= set((ROOT / "envs/requirements.txt").read_text().split())
