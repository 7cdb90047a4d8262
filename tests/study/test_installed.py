"""The wheel, in a new environment and another directory; and the workflow as a module."""

import sys
import sysconfig

import pytest
import yaml

from support import ROOT
from support.workflows import NUMBERS, run, table, tiny, write_config

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("installed")]


@pytest.fixture(scope="module")
def install(tmp_path_factory):
    """A function that installs the wheel in a new environment, which borrows this one's dependencies."""
    folder = tmp_path_factory.mktemp("an env")
    run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", str(folder)], ROOT)
    run([sys.executable, "-m", "venv", "--without-pip", "env"], folder)
    (packages,) = folder.glob("env/lib/*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))

    def install():
        (wheel,) = folder.glob("*.whl")
        options = ["--no-deps", "--no-index", "--ignore-installed"]
        run([folder / "env/bin/python", "-m", "pip", "install", *options, wheel], folder)
        return folder / "env/bin/cv4q"

    return install


@pytest.fixture(scope="module")
def cv4q(install):
    return install()


@pytest.fixture(scope="module")
def finished(cv4q, tmp_path_factory):
    """A folder that `cv4q init` wrote, with a finished run of a config that is saved as Notepad saves it."""
    parent = tmp_path_factory.mktemp("installed")
    assert "wrote" in run([cv4q, "init", "my study"], parent)
    folder = write_config(parent / "my study", tiny())
    (folder / "notepad.yaml").write_text("Instances: 50\n", "utf-16")
    run([cv4q, "run", "--configfile", "notepad.yaml"], folder)
    return folder


def test_init_run_reinstall_and_report(cv4q, install, finished):
    assert (finished / "resources/noise/ibm_hanoi_4q.csv").exists()
    assert "wrote" not in run([cv4q, "init"], finished)
    assert yaml.safe_load((finished / "config/config.yaml").read_text()) == tiny()

    assert len(table(finished)) == 4
    assert "Drew 50 instances" in (finished / "results/logs/sample/a/n1.log").read_text()
    arguments = ["--configfile", "notepad.yaml"]
    assert "Nothing to be done" in run([install(), "run", *arguments], finished)

    run([cv4q, "run", "--report", "snakemake.html", *arguments], finished)
    assert "spirals" in (finished / "snakemake.html").read_text()


def test_another_snakefile_can_use_ours_as_a_module(cv4q, finished, tmp_path):
    write_config(tmp_path, {"theirs": 1, "cv4q": tiny(instances=50)})
    (tmp_path / "Snakefile").write_text(
        """
from importlib.resources import files

configfile: "config/config.yaml"

module study:
    snakefile: str(files("cv4q") / "_workflow/Snakefile")
    config: config["cv4q"]
    prefix: "pec"

use rule * from study as study_*

rule mine:
    default_target: True
    input: "pec/results/estimates.csv"
    output: "copy.csv"
    shell: "cp {input} {output}"
"""
    )
    run([cv4q.with_name("python"), "-m", "snakemake", "--cores=2"], tmp_path)
    assert (tmp_path / "copy.csv").read_bytes() == (finished / NUMBERS).read_bytes()
