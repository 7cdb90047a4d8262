"""A job's settings: plain JSON that holds the content of the user's files, and no path.

The Snakefile writes it and the job reads it, so a job needs neither those files nor Qiskit, and a file that
was only saved again re-runs nothing. Every result file records the settings that made it.
"""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

from cv4q.quantum.core import Core
from cv4q.quantum.encoding import decode_circuit, decode_noise

Settings = dict[str, Any]


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]


def stream(settings: Mapping[str, Any], stage: str, *identity: Any) -> int:
    """The seed of one random stream. It depends on no other experiment, job order or thread count."""
    return int(digest([settings["seed"], settings["experiment"], stage, *identity]), 16) >> 65


def core(settings: Settings, n_trot: int) -> Core:
    return Core(decode_circuit(settings["circuit"], n_trot), decode_noise(settings["noise"]))
