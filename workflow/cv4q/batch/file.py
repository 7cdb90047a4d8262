"""A batch's NetCDF file, which holds all that its analysis needs."""

import glob
import hashlib
import json
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import numpy as np

from cv4q.arrays import Bytes
from cv4q.batch.batch_data import NO_CHECKS_HINT, BatchData, encode_noisy_circuit
from cv4q.batch.items import Item, ItemRole, Round, Twirls, appended, dealt_to_jobs
from cv4q.batch.job_shots import JobShots, joined
from cv4q.batch.ledger import Delivery, Ledger, Submission
from cv4q.batch.limits import JobLimits
from cv4q.files.netcdf import BATCH_KIND, Variables, read_netcdf, write_netcdf
from cv4q.opening import FilePath
from cv4q.quantum.encoding import decode_circuit, decode_noise
from cv4q.quantum.noise.scales import Scales
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.paulis.labels import sparse_label
from cv4q.quantum.paulis.observables import pauli_sum
from cv4q.quantum.paulis.single_cliffords import CLIFFORDS
from cv4q.quantum.shots.bits import pack, unpack

_LOCK_SECONDS = 120
_WITH_HISTORY = 2  # the format of a batch that has submissions, or shots that were set aside
_WITH_CHECKS_OR_ROUNDS = 3
_WITH_DEVICES = 4  # of one whose submissions name their device


def write_batch(
    path: FilePath, batch_data: BatchData, change: Callable[[Ledger], Ledger] | None = None
) -> BatchData:
    """Returns the record as the file then holds it, with the rounds, shots and submissions that were there.

    Any other file is left alone, even another batch without results, whose jobs may be waiting in a queue.
    `change` is applied to the merged ledger, while no other process can save.
    """
    with _locked(Path(path)):
        stored, batch_data = merged_with_file(path, batch_data)
        if change:
            batch_data = replace(batch_data, ledger=change(batch_data.ledger))
        if stored is None or not _same_purpose(stored, batch_data) or stored.rounds != batch_data.rounds:
            _write(path, batch_data)
        elif stored.ledger != batch_data.ledger:
            _write(path, replace(stored, ledger=batch_data.ledger))
    return batch_data


def merged_with_file(path: FilePath, batch_data: BatchData) -> tuple[BatchData | None, BatchData]:
    """Return what the file holds, if there is one, and the record together with that. Nothing is written."""
    if not (Path(path).is_file() and Path(path).stat().st_size):
        return None, batch_data
    try:
        stored = read_batch(path)
        return stored, merged_copies(stored, batch_data)
    except ValueError as error:
        raise ValueError(
            f"{path} was not overwritten. {error} For a new experiment, save under another name."
        ) from None


def mark_beside_file(path: Path, sent: Submission) -> None:
    """Keep a job's id, or that it was withdrawn, in the name of an empty file. A full disk takes that too."""
    outcome = "withdrawn" if sent.is_withdrawn else f"id={quote(sent.job_id, safe='')}"
    path.with_name(f".{path.name}.{sent.token}.{outcome}").touch()


def _with_marks(sent: Submission, path: Path) -> Submission:
    """Complete a submission from the files of `mark_beside_file`."""
    if sent.job_id or sent.is_withdrawn:
        return sent
    prefix = f".{path.name}.{sent.token}."
    for mark in path.parent.glob(f"{glob.escape(prefix)}*"):
        outcome, _, job_id = mark.name.removeprefix(prefix).partition("=")
        sent = replace(sent, job_id=unquote(job_id), is_withdrawn=outcome == "withdrawn")
    return sent


def read_batch(path: FilePath) -> BatchData:
    try:
        variables, settings = read_netcdf(path, BATCH_KIND)
        if settings.pop("checksum") != _checksum(settings):
            raise ValueError(f"{path} is damaged or was edited: its settings do not match their checksum.")
        return _record(variables, settings, path)
    except (KeyError, IndexError, TypeError, UnicodeError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} is damaged or was edited ({error!r}).") from None


def merged_copies(stored: BatchData, batch_data: BatchData) -> BatchData:
    """Return the record, with the rounds, shots and submissions of another copy of its batch."""
    if stored.identity != batch_data.identity:
        raise ValueError(f"It holds another batch. {NO_CHECKS_HINT}")
    if stored.ledger.is_paid_for and not _same_purpose(stored, batch_data):
        raise ValueError(
            "It holds these circuits with other observables, and they have been run. Batch.load(path)"
            ".estimate(observables=…) estimates others from its shots."
        )
    if any(old != new for old, new in zip(stored.rounds, batch_data.rounds, strict=False)):
        raise ValueError("It holds this batch, but was extended by another round than this copy.")
    if len(stored.rounds) > len(batch_data.rounds):
        batch_data = replace(batch_data, k=stored.k, items=stored.items, rounds=stored.rounds)
    return replace(batch_data, ledger=stored.ledger.merged(batch_data.ledger))


def _same_purpose(one: BatchData, other: BatchData) -> bool:
    """Compare two records with one identity, which covers all the rest. Observables may be spelled anew."""
    first, second = (
        ([dict(o.terms()) for o in batch_data.observables.values()], batch_data.several, batch_data.notes)
        for batch_data in (one, other)
    )
    return first == second


def _write(path: FilePath, batch_data: BatchData) -> None:
    history = _history(batch_data.ledger)
    settings = _settings(batch_data) | history
    version = (
        _WITH_CHECKS_OR_ROUNDS
        if batch_data.checks or batch_data.rounds[1:]
        else _WITH_HISTORY
        if history
        else 1
    )
    if any(sent.device for sent in batch_data.ledger.submissions):
        version = _WITH_DEVICES
    settings["checksum"] = _checksum(settings)
    write_netcdf(path, BATCH_KIND, _variables(batch_data), settings, version=version)


@contextmanager
def _locked(target: Path) -> Iterator[None]:
    """Several processes may each save a job's results, also to a file that does not exist yet."""
    from filelock import FileLock, SoftFileLock, Timeout

    target = Path(os.path.realpath(target))
    # The second kind is for file systems without locks. If neither can be made, the write says why.
    kinds = {"lock": FileLock, "softlock": SoftFileLock} if target.parent.is_dir() else {}
    with ExitStack() as stack:
        for suffix, kind in kinds.items():
            lock = target.with_name(f".{target.name}.{suffix}")
            with suppress(OSError, NotImplementedError):
                try:
                    stack.enter_context(kind(lock, timeout=_LOCK_SECONDS))
                except Timeout:
                    raise ValueError(
                        f"{target} was not saved, since another process has held {lock} for {_LOCK_SECONDS} "
                        "seconds. Save again, or under another name."
                    ) from None
                break
        yield


def _history(ledger: Ledger) -> dict[str, object]:
    """Nothing if the results in use say it all."""
    if not ledger.submissions and not any(delivery.moves for delivery in ledger.deliveries):
        return {}
    return {
        "deliveries": [{"job": delivery.job, "moves": delivery.moves} for delivery in ledger.deliveries],
        "submissions": list(map(_submission_fields, ledger.submissions)),
    }


def _submission_fields(sent: Submission) -> dict[str, object]:
    return {name: value for name, value in asdict(sent).items() if name != "device" or value}


def _settings(batch_data: BatchData) -> dict[str, object]:
    return {
        **encode_noisy_circuit(batch_data.noisy_circuit),
        "identity": batch_data.identity,
        "observables": [
            [name, [[sparse_label(pauli), c] for pauli, c in observable.terms()]]
            for name, observable in batch_data.observables.items()
        ],
        "several": batch_data.several,
        "bases": list(batch_data.bases),
        "shots": batch_data.shots,
        "notes": batch_data.notes,
        "attachments": list(batch_data.attachments),
        **({"checks": batch_data.checks} if batch_data.checks else {}),
        **({"rounds": [round._asdict() for round in batch_data.rounds]} if batch_data.rounds[1:] else {}),
        **({"limits": batch_data.limits._asdict()} if batch_data.limits else {}),
    }


def _checksum(settings: Mapping[str, object]) -> str:
    """HDF5 has one for each variable, but none for a long attribute."""
    return hashlib.sha256(json.dumps(json.loads(json.dumps(settings)), sort_keys=True).encode()).hexdigest()


def _variables(batch_data: BatchData) -> Variables:
    results = [batch_data.results.get(job) for job in range(len(batch_data.jobs))]
    calibration = [item.flips for item in batch_data.items_for(ItemRole.CALIBRATION)]
    variables: dict[str, tuple[str, np.ndarray]] = {
        "qubit": ("bit", np.array(batch_data.measured, np.int32)),
        "k": ("instance site_byte", pack(batch_data.k)),
        **_twirl_variables(batch_data, of_checks=False),
        "calibration_flip": (
            "randomization byte",
            np.concatenate(calibration or [batch_data.items[0].flips[:0]]),
        ),
        "job_shots": ("job", np.array([shots.kept.shape[1] if shots else 0 for shots in results], np.int64)),
    }
    if batch_data.checks:
        gates = np.stack([batch_data.check_gates(letters) for letters in batch_data.bases])
        variables["check_gate"] = "basis check gap circuit_qubit", gates
        variables |= _twirl_variables(batch_data, of_checks=True)
    if batch_data.results:
        variables |= _shot_variables("", joined([shots for shots in results if shots]))
    for number, delivery in enumerate(batch_data.ledger.deliveries):
        if delivery.is_aside:
            variables |= _shot_variables(f"aside{number}_", delivery.shots)
    for number, content in enumerate(batch_data.attachments.values()):
        variables[f"attachment{number}"] = f"attachment{number}_byte", np.frombuffer(content, np.uint8)
    return variables


def _shot_variables(prefix: str, runs: JobShots) -> dict[str, tuple[str, np.ndarray]]:
    return {
        f"{prefix}outcome": (f"{prefix}run {prefix}shot byte", runs.bits),
        f"{prefix}outcome_flip": (f"{prefix}run byte", runs.flips),
        f"{prefix}kept": (f"{prefix}run {prefix}shot", runs.kept.view(np.uint8)),
    }


def _twirl_variables(batch_data: BatchData, *, of_checks: bool) -> dict[str, tuple[str, np.ndarray]]:
    prefix, axis = ("check_", "check") if of_checks else ("", "instance")
    twirls, flips = [], []
    for letters in batch_data.bases:
        items = batch_data.items_for(ItemRole.INSTANCES, letters)
        twirls.append(np.concatenate([item.twirls[item.is_check == of_checks] for item in items]))
        flips.append(np.concatenate([item.flips[item.is_check == of_checks] for item in items]))
    return {
        f"{prefix}twirl": (f"basis {axis} layer part used_byte", np.stack(twirls)),
        f"{prefix}flip": (f"basis {axis} byte", np.stack(flips)),
    }


def _items(
    rounds: Sequence[Round],
    bases: Sequence[str],
    of_instances: Twirls,
    calibration_flips: Bytes,
    of_checks: Twirls,
    check_gates: Bytes,
) -> tuple[Item, ...]:
    """As `dealt_to_jobs`, from arrays that have one round after the other."""
    items, starts = list[Item](), np.zeros(3, dtype=int)
    for number, round in enumerate(rounds):
        instances, calibration, checks = map(slice, starts, starts := starts + round[2:])
        dealt = dealt_to_jobs(
            round.jobs,
            bases,
            Twirls(*(table[:, instances] for table in of_instances)),
            calibration_flips[calibration],
            Twirls(*(table[:, checks] for table in of_checks)),
            check_gates[:, checks],
        )
        items += appended(dealt, rounds[:number])
    return tuple(items)


def _record(variables: Mapping[str, np.ndarray], settings: Mapping[str, Any], path: FilePath) -> BatchData:
    def octets(name: str, *shape: int) -> np.ndarray:
        """The last number counts bits."""
        wanted = (*shape[:-1], -(-shape[-1] // 8))
        if name.startswith("check_") and "checks" not in settings:
            return np.zeros(wanted, np.uint8)
        array = np.asarray(variables[name])
        if array.shape != wanted or array.dtype != np.uint8:
            raise ValueError(f"{path} was edited: {name} should be bytes of shape {wanted}.")
        return array

    scales = settings["scales"] and Scales(**settings["scales"])
    noisy_circuit = NoisyCircuit(
        decode_circuit(settings["circuit"], 1), decode_noise(settings["noise"]), scales
    )
    circuit, sites, width = noisy_circuit.circuit, noisy_circuit.qpd.num_sites, len(variables["qubit"])
    bases, instances, checks = len(settings["bases"]), len(variables["k"]), settings.get("checks", 0)
    layers = len(circuit.layer_types)

    def twirls(prefix: str, runs: int) -> Twirls:
        of_layers = octets(f"{prefix}twirl", bases, runs, layers, 2, len(circuit.used))
        return Twirls(of_layers, octets(f"{prefix}flip", bases, runs, width))

    gates = octets("check_gate", bases, checks, layers + 1, 8 * circuit.qubits)
    if gates.max(initial=0) >= len(CLIFFORDS):
        raise ValueError(f"{path} was edited: check_gate should hold numbers under {len(CLIFFORDS)}.")
    sizes = len(variables["job_shots"]), instances, len(variables["calibration_flip"]), checks
    listed = settings.get("rounds", ())
    rounds = tuple(Round(**entry) for entry in listed) or (Round(settings["identity"], *sizes),)
    if tuple(np.sum([round[1:] for round in rounds], axis=0)) != sizes:
        raise ValueError(f"{path} was edited: its variables do not have the sizes of its rounds.")
    flips = octets("calibration_flip", sizes[2], width)
    items = _items(rounds, settings["bases"], twirls("", instances), flips, twirls("check_", checks), gates)
    batch_data = BatchData(
        noisy_circuit,
        {name: pauli_sum(dict(terms), circuit.qubits) for name, terms in settings["observables"]},
        settings["several"],
        unpack(octets("k", instances, sites), sites).view(np.int8),
        settings["shots"],
        items,
        rounds,
        JobLimits(**settings["limits"]) if "limits" in settings else None,
        settings["notes"],
        {name: variables[f"attachment{n}"].tobytes() for n, name in enumerate(settings["attachments"])},
    )

    def stored_shots(prefix: str, runs: int, shots: int) -> JobShots:
        return JobShots(
            octets(f"{prefix}outcome", runs, shots, width),
            octets(f"{prefix}outcome_flip", runs, width),
            octets(f"{prefix}kept", runs, 8 * shots) != 0,
        )

    shots, start, results = variables["job_shots"].tolist(), 0, {}
    if runs := {job: batch_data.runs(job) for job in range(len(batch_data.jobs)) if shots[job]}:
        measured = stored_shots("", sum(runs.values()), max(shots))
        for job, size in runs.items():
            results[job] = measured.part(slice(start, start + size), shots[job])
            start += size
    deliveries = []
    for number, entry in enumerate(settings.get("deliveries", [{"job": job, "moves": 0} for job in results])):
        job, prefix = entry["job"], f"aside{number}_"
        if entry["moves"] % 2:
            of_job = stored_shots(prefix, batch_data.runs(job), variables[f"{prefix}kept"].shape[-1])
        else:
            of_job = results[job]
        deliveries.append(Delivery(job, of_job, entry["moves"]))
    listed_submissions = (Submission(**entry) for entry in settings.get("submissions", ()))
    submissions = tuple(_with_marks(sent, Path(path)) for sent in listed_submissions)
    return replace(batch_data, ledger=Ledger(tuple(deliveries), submissions))
