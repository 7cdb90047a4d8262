"""Tells which device a sampler runs on, so that stored shots never pass for those of another.

A device's *identity* is a text that is saved with each job, and that names an Estimator's files. If the same
device ever got another identity, its stored batches would be paid for again.
"""

import dataclasses
import hashlib
import json
from collections.abc import Mapping, Set
from enum import Enum
from numbers import Number
from types import SimpleNamespace
from typing import Any

import numpy as np

from cv4q.opening import FilePath
from cv4q.quantum.simulator.public import Simulator, simulator_identity

# The first word of an identity
SIMULATOR = "simulator"
BACKEND = "backend"  # a real device
SAMPLER = "sampler"  # one that shows no backend

_SIMULATOR_MODULES = (
    "qiskit_aer.",
    "qiskit.providers.basic_provider.",
    "qiskit.providers.fake_provider.",
    "qiskit_ibm_runtime.fake_provider.",
)
_SIMULATING_SAMPLERS = (
    "qiskit_aer.primitives.sampler_v2",
    "qiskit.primitives.statevector_sampler",
    Simulator.__module__,
)
# Samplers from these modules only pass their circuits on to their backend.
_BACKEND_SAMPLERS = ("qiskit.primitives.", "qiskit_ibm_runtime.")
# Options that change no probability. Aer gives each error of a noise model a random id.
_IRRELEVANT_OPTIONS = frozenset({"seed", "seed_simulator", "shots", "default_shots", "id"})
_MOST_NESTING = 12


def attribute_at(start: object, path: str) -> Any:
    """Follow a dotted path of attributes or keys, such as "options.seed". Return None if it ends early."""
    value = start
    for name in path.split("."):
        value = value.get(name) if isinstance(value, dict) else getattr(value, name, None)
    return value


def backend_of(sampler: object) -> Any:
    """Return the sampler's backend, or None. IBM's have it as a method, and Aer's keeps it private."""
    backend = getattr(sampler, "backend", None)
    if backend is None and _is_simulator_itself(sampler):
        return getattr(sampler, "_backend", None)
    return backend() if callable(backend) else backend


def is_local(sampler: object) -> bool:
    """Return whether the sampler is known to simulate on this machine, and so costs nothing.

    Any other is taken to be paid for. The type of its jobs proves nothing, since Qiskit's `BackendSamplerV2`
    returns a local job for a remote backend too.
    """
    if _is_simulator_itself(sampler):
        return True
    passes_circuits_on = _runs_code_of(sampler, _BACKEND_SAMPLERS)
    return passes_circuits_on and _runs_code_of(backend_of(sampler), _SIMULATOR_MODULES)


def is_aer(backend: object) -> bool:
    return any(kind.__module__.startswith("qiskit_aer.") for kind in type(backend).__mro__)


def device_identity(sampler: object) -> str:
    """Return a text such as "backend ibm_fez", which is the same in every process.

    A real backend is known by its name, since its figures change every day. A simulator is known by its
    noise too, and a sampler without a backend by its class and its options.
    """
    if isinstance(sampler, Simulator):
        return simulator_identity(sampler)
    backend, options = backend_of(sampler), getattr(sampler, "options", None)
    if backend is None:
        kind = SIMULATOR if _is_simulator_itself(sampler) else SAMPLER
        return f"{kind} {type(sampler).__name__} {_digest(options)}"
    name = getattr(backend, "name", type(backend).__name__)
    if not (_is_simulator_itself(sampler) or _runs_code_of(backend, _SIMULATOR_MODULES)):
        return f"{BACKEND} {name}"
    sampler_options = [getattr(options, "run_options", None), getattr(options, "simulator", None)]
    return f"{SIMULATOR} {name} {_digest([_simulated_noise(backend), sampler_options])}"


def check_same_device(identity: str, stored_devices: set[str], path: FilePath, *, is_complete: bool) -> None:
    """Refuse a batch's file whose jobs ran on other devices than the one of this identity.

    A simulator may add jobs to another simulator's, which is how a device that drifts is rehearsed. Two
    samplers that show no backend may well reach the same device.

    Args:
        stored_devices: The identities in the file. An empty one names no device, and is ignored.
        is_complete: Whether the file has no job left to send.
    """
    others = stored_devices - {""}
    if not others or identity in others:
        return
    kinds = {device.partition(" ")[0] for device in (identity, *others)}
    if kinds == {SIMULATOR} and not is_complete:
        return
    if SAMPLER in kinds and SIMULATOR not in kinds:
        return
    raise ValueError(
        f"The jobs in {path} ran on the {min(others)}, and this sampler is the {identity}. One device's "
        "shots do not answer for another, so nothing was sent. Make the batch again, for another path."
    )


def _is_simulator_itself(sampler: object) -> bool:
    """Return whether the sampler does its own simulating, as Aer's and the `StatevectorSampler` do."""
    return any(kind.__module__ in _SIMULATING_SAMPLERS for kind in type(sampler).__mro__)


def _runs_code_of(runner: object, modules: tuple[str, ...]) -> bool:
    """Return whether a sampler's or backend's `run` is from these modules. A subclass's may go anywhere."""
    return str(attribute_at(runner, "run.__module__")).startswith(modules)


def _simulated_noise(backend: Any) -> object:
    """Return what decides a simulator's noise.

    A fake backend builds its noise model only at its first run, so its reported errors stand for that.
    """
    if is_aer(backend):
        return {name: backend.options.get(name) for name in ("noise_model", "method")}
    target = backend.target
    return {
        name: [getattr(figures, "error", None) for figures in target[name].values()]
        for name in target.operation_names
    }


def _digest(options: object) -> str:
    text = json.dumps(_as_json(options, _MOST_NESTING), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:8]


def _as_json(value: Any, depth: int) -> object:
    """Return the value as plain JSON, `depth` levels deep. An object without options gives only its type."""
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, Number | Enum):
        return str(value)
    if not depth:
        return type(value).__name__
    if isinstance(value, np.ndarray):
        return _as_json(value.tolist(), depth)
    if isinstance(value, list | tuple):
        return [_as_json(item, depth - 1) for item in value]
    if isinstance(value, Set):
        return sorted(map(str, value))
    if isinstance(value, Mapping):
        return {
            str(key): _as_json(item, depth - 1)
            for key, item in value.items()
            if key not in _IRRELEVANT_OPTIONS and not str(key).startswith("_")
        }
    if dataclasses.is_dataclass(value):
        return _as_json(
            {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}, depth
        )
    if type(value).__name__ == "NoiseModel":  # Aer's, whose errors come in another order in each process
        return sorted(
            json.dumps(_as_json(error, depth), sort_keys=True) for error in value.to_dict()["errors"]
        )
    if type(value).__name__ == "PauliLindbladMap":
        return _as_json(value.to_sparse_list(), depth)
    is_outermost = depth == _MOST_NESTING
    if is_outermost or isinstance(value, SimpleNamespace) or "options" in type(value).__name__.lower():
        return _as_json(getattr(value, "__dict__", None), depth)
    # Other objects, such as a connection, have attributes that change while the device stays the same.
    return type(value).__name__
