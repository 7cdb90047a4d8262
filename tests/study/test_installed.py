"""The wheel, in a new environment and another directory; and the workflow as a module."""

import sys
import sysconfig

import pytest
import yaml

from support import ROOT
from support.workflows import NUMBERS, run, snakemake, table, tiny, write_config

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("installed")]


@pytest.fixture(scope="module")
def install(tmp_path_factory):
    """Installs the wheel in a new environment, which borrows only the dependencies from this one."""
    folder = tmp_path_factory.mktemp("an env")
    run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", str(folder)], ROOT)
    run([sys.executable, "-m", "venv", "--without-pip", "env"], folder)
    (packages,) = folder.glob("env/lib/*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))

    def install():
        (wheel,) = folder.glob("*.whl")
        run(
            [
                folder / "env/bin/python",
                "-m",
                "pip",
                "install",
                "--no-deps",
                "--no-index",
                "--ignore-installed",
                wheel,
            ],
            folder,
        )
        return folder / "env/bin/cv4q"

    return install


def test_init_run_reinstall_and_report(install, tmp_path):
    cv4q, folder = install(), tmp_path / "my study"
    assert "wrote" in run([cv4q, "init", "my study"], tmp_path)
    assert (folder / "resources/noise/ibm_hanoi_4q.csv").exists()
    write_config(folder, tiny())
    assert "wrote" not in run([cv4q, "init"], folder)
    assert yaml.safe_load((folder / "config/config.yaml").read_text()) == tiny()

    (folder / "notepad.yaml").write_text("Instances: 50\n", "utf-16")
    arguments = ["--configfile", "notepad.yaml"]
    run([cv4q, "run", *arguments], folder)
    assert len(table(folder)) == 4
    assert "Drew 50 instances" in (folder / "results/logs/sample/a/n1.log").read_text()
    assert "Nothing to be done" in run([install(), "run", *arguments], folder)

    run([cv4q, "run", "--report", "snakemake.html", *arguments], folder)
    assert "spirals" in (folder / "snakemake.html").read_text()


def test_another_snakefile_can_use_ours_as_a_module(install, tmp_path):
    python = install().with_name("python")
    write_config(tmp_path, {"theirs": 1, "cv4q": tiny()})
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
    run([python, "-m", "snakemake", "--cores=2"], tmp_path)
    alone = write_config(tmp_path / "alone", tiny())
    snakemake(alone, NUMBERS)
    assert (tmp_path / "copy.csv").read_bytes() == (alone / NUMBERS).read_bytes()
