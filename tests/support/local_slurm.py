"""A Slurm cluster of one node, on loopback, from Debian's packages. It installs nothing."""

import getpass
import os
import shlex
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager

from support import ROOT

PACKAGES = [
    "slurmctld",
    "slurmd",
    "slurm-client",
    "slurm-wlm-basic-plugins",
    "munge",
    "libmunge2",
    "libhwloc15",
    "liblua5.1-0",
]
UNPACKED = ROOT / ".slurm"
LIBRARIES = UNPACKED / "usr/lib/x86_64-linux-gnu"


def unpack(scratch):
    """Download Slurm's packages and unpack them into the repository's .slurm/, unless they are there."""
    if not (UNPACKED / "complete").exists():
        subprocess.run(["apt-get", "download", *PACKAGES], cwd=scratch, check=True)
        for package in scratch.glob("*.deb"):
            subprocess.run(["dpkg-deb", "--extract", package, UNPACKED], check=True)
        (UNPACKED / "complete").touch()


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def configure(folder):
    """Write the cluster's config files, and return the environment variables that its programs need."""
    host, user = socket.gethostname().partition(".")[0], getpass.getuser()
    settings = {
        "ClusterName": "cv4q",
        "SlurmctldHost": f"{host}(127.0.0.1)",
        "CommunicationParameters": "NoInAddrAny,NoCtldInAddrAny",
        "AuthInfo": f"socket={folder}/auth",
        "PluginDir": LIBRARIES / "slurm-wlm",
        "StateSaveLocation": folder,
        "SlurmdSpoolDir": folder,
        "SlurmUser": user,
        "SlurmdUser": user,
        **{f"{daemon}Port": free_port() for daemon in ("Slurmctld", "Slurmd")},
        **{f"{daemon}PidFile": folder / f"{daemon}.pid" for daemon in ("Slurmctld", "Slurmd")},
        # No cgroups, mail or MPI.
        "ProctrackType": "proctrack/linuxproc",
        "TaskPlugin": "task/none",
        "MailProg": "/bin/true",
        "MpiDefault": "none",
        # Jobs share the node by CPUs and memory, and start at once.
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_CPU_Memory",
        "SchedulerParameters": "batch_sched_delay=0",
        "SlurmdParameters": "config_overrides",
        "NodeName": f"{host} NodeAddr=127.0.0.1 CPUs={os.cpu_count()} RealMemory=16000",
        "PartitionName": "only Nodes=ALL Default=YES",
    }
    (folder / "slurm.conf").write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
    (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
    return {"SLURM_CONF": str(folder / "slurm.conf"), "LD_LIBRARY_PATH": f"{LIBRARIES}:{LIBRARIES}/slurm-wlm"}


def wait_until(condition, what):
    deadline = time.monotonic() + 60
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"{what} did not come up.")
        time.sleep(0.3)


@contextmanager
def local_slurm(folder):
    """Start the cluster, with its files in this folder, and yield a PATH that has its commands."""
    # The daemons listen on the address of the host's name.
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        raise RuntimeError(
            "This host's name does not resolve to loopback, so Slurm would be open to the network."
        )
    unpack(folder)
    variables = configure(folder)
    # Snakemake removes SLURM_CONF from a job's environment, so each command carries its own.
    (folder / "bin").mkdir()
    for client in (UNPACKED / "usr/bin").glob("s*"):
        launch = shlex.join(["env", *(f"{name}={value}" for name, value in variables.items()), str(client)])
        (folder / "bin" / client.name).write_text(f'#!/bin/sh\nexec {launch} "$@"\n')
        (folder / "bin" / client.name).chmod(0o755)

    with ExitStack() as running:

        def start(program, *arguments):
            log = running.enter_context((folder / f"{program}.log").open("w"))
            words = [UNPACKED / "usr/sbin" / program, *arguments]
            process = running.enter_context(
                subprocess.Popen(words, env=os.environ | variables, stdout=log, stderr=log)
            )
            running.callback(process.terminate)

        (folder / "key").touch(mode=0o600)
        (folder / "key").write_bytes(os.urandom(128))
        files = {"socket": "auth", "key-file": "key", "pid-file": "munged.pid", "seed-file": "seed"}
        start("munged", "--foreground", *(f"--{option}={folder / name}" for option, name in files.items()))
        wait_until((folder / "auth").exists, "munged")
        start("slurmctld-wlm", "-D")
        start("slurmd-wlm", "-D", "-d", UNPACKED / "usr/sbin/slurmstepd-wlm")
        state = [folder / "bin/sinfo", "--noheader", "--format=%T"]
        wait_until(lambda: subprocess.run(state, capture_output=True).stdout.strip() == b"idle", "The node")
        yield f"{folder}/bin:{os.environ['PATH']}"
