"""A batch's NetCDF file, which holds all that its analysis needs."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from cv4q.batch.items import ItemRole, dealt_to_jobs
from cv4q.batch.job_shots import JobShots, joined
from cv4q.batch.record import Record, encode_core
from cv4q.files.netcdf import Variables, read_netcdf, write_netcdf
from cv4q.opening import FilePath
from cv4q.quantum.core import Core
from cv4q.quantum.encoding import decode_circuit, decode_noise
from cv4q.quantum.noise.scales import Scales
from cv4q.quantum.paulis.labels import sparse_label
from cv4q.quantum.paulis.observables import pauli_sum
from cv4q.quantum.shots.bits import pack, unpack

KIND = "batch"
_LOCK_SECONDS = 120


def write_batch(path: FilePath, record: Record) -> Record:
    """Returns what the file then holds: the record, and also the results that were there already.

    Any other file is left alone, even another batch without results, whose jobs may be waiting in a queue.
    """
    target = Path(path)
    with _locked(target):
        if target.is_file() and target.stat().st_size:
            try:
                stored = read_batch(path)
                if stored.identity != record.identity:
                    raise ValueError("It holds another batch.")
                record = record.with_results(stored.results)
            except ValueError as error:
                raise ValueError(f"{path} was not overwritten. {error} Save under another name.") from None
            if stored.missing == record.missing and _settings(stored) == _settings(record):
                return record
        settings = _settings(record)
        write_netcdf(path, KIND, _variables(record), settings | {"checksum": _checksum(settings)})
    return record


def read_batch(path: FilePath) -> Record:
    try:
        variables, settings = read_netcdf(path, KIND)
        if settings.pop("checksum") != _checksum(settings):
            raise ValueError(f"{path} is damaged or was edited: its settings do not match their checksum.")
        return _record(variables, settings, path)
    except (KeyError, IndexError, TypeError, UnicodeError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} is damaged or was edited ({error!r}).") from None


@contextmanager
def _locked(target: Path) -> Iterator[None]:
    """Several processes may each save a job's results."""
    from filelock import FileLock

    target = target.resolve()
    with ExitStack() as stack:
        if target.is_file():
            with suppress(OSError):  # a file system without locks must not keep results from being saved
                stack.enter_context(FileLock(target.with_name(f".{target.name}.lock"), timeout=_LOCK_SECONDS))
        yield


def _settings(record: Record) -> dict[str, object]:
    return {
        **encode_core(record.core),
        "identity": record.identity,
        "observables": [
            [name, [[sparse_label(pauli), c] for pauli, c in observable.terms()]]
            for name, observable in record.observables.items()
        ],
        "several": record.several,
        "bases": list(record.bases),
        "shots": record.shots,
        "notes": record.notes,
        "attachments": list(record.attachments),
    }


def _checksum(settings: Mapping[str, object]) -> str:
    """HDF5 has one for each variable, but none for a long attribute."""
    return hashlib.sha256(json.dumps(json.loads(json.dumps(settings)), sort_keys=True).encode()).hexdigest()


def _variables(record: Record) -> Variables:
    results = [record.results.get(job) for job in range(len(record.jobs))]
    by_basis = [record.items_for(ItemRole.INSTANCES, letters) for letters in record.bases]
    calibration = [item.flips for item in record.items_for(ItemRole.CALIBRATION)]
    variables: dict[str, tuple[str, np.ndarray]] = {
        "qubit": ("bit", np.array(record.measured, np.int32)),
        "k": ("instance site_byte", pack(record.k)),
        "twirl": (
            "basis instance layer part used_byte",
            _stacked([[item.twirls for item in items] for items in by_basis]),
        ),
        "flip": ("basis instance byte", _stacked([[item.flips for item in items] for items in by_basis])),
        "calibration_flip": (
            "randomization byte",
            np.concatenate(calibration or [record.items[0].flips[:0]]),
        ),
        "job_shots": ("job", np.array([shots.kept.shape[1] if shots else 0 for shots in results], np.int64)),
    }
    if record.results:
        runs = joined([shots for shots in results if shots])
        variables["outcome"] = "run shot byte", runs.bits
        variables["outcome_flip"] = "run byte", runs.flips
        variables["kept"] = "run shot", runs.kept.view(np.uint8)
    for number, content in enumerate(record.attachments.values()):
        variables[f"attachment{number}"] = f"attachment{number}_byte", np.frombuffer(content, np.uint8)
    return variables


def _stacked(arrays: list[list[np.ndarray]]) -> np.ndarray:
    """[basis][item][run, ...] → [basis, instance, ...]"""
    return np.stack([np.concatenate(of_basis) for of_basis in arrays])


def _record(variables: Mapping[str, np.ndarray], settings: Mapping[str, Any], path: FilePath) -> Record:
    def octets(name: str, *shape: int) -> np.ndarray:
        """The last number counts bits."""
        array, wanted = np.asarray(variables[name]), (*shape[:-1], -(-shape[-1] // 8))
        if array.shape != wanted or array.dtype != np.uint8:
            raise ValueError(f"{path} was edited: {name} should be bytes of shape {wanted}.")
        return array

    scales = settings["scales"] and Scales(**settings["scales"])
    core = Core(decode_circuit(settings["circuit"], 1), decode_noise(settings["noise"]), scales)
    circuit, sites, width = core.circuit, core.qpd.num_sites, len(variables["qubit"])
    runs = len(settings["bases"]), len(variables["k"])
    items = dealt_to_jobs(
        len(variables["job_shots"]),
        settings["bases"],
        octets("twirl", *runs, len(circuit.layer_types), 2, len(circuit.used)),
        octets("flip", *runs, width),
        octets("calibration_flip", len(variables["calibration_flip"]), width),
    )
    record = Record(
        core,
        {name: pauli_sum(dict(terms), circuit.qubits) for name, terms in settings["observables"]},
        settings["several"],
        unpack(octets("k", runs[1], sites), sites).view(np.int8),
        settings["shots"],
        items,
        settings["identity"],
        settings["notes"],
        {name: variables[f"attachment{n}"].tobytes() for n, name in enumerate(settings["attachments"])},
    )
    shots = variables["job_shots"].tolist()
    sizes = {job: record.runs(job) for job in range(len(record.jobs)) if shots[job]}
    if not sizes:
        return record
    total, start, results = sum(sizes.values()), 0, {}
    measured = JobShots(
        octets("outcome", total, max(shots), width),
        octets("outcome_flip", total, width),
        octets("kept", total, 8 * max(shots)) != 0,
    )
    for job, size in sizes.items():
        results[job] = measured.part(slice(start, start + size), shots[job])
        start += size
    return record.with_results(results)
