"""A PEC batch's part of its NetCDF file: the circuit, noise, observables, instances, checks and twirls.

With the shots, which `store/file.py` adds, that is all that its analysis needs. docs/formats.md describes
the variables.
"""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from cv4q.arrays import Bytes, row_blocks
from cv4q.batch.batch_data import BatchData, encode_noisy_circuit
from cv4q.batch.items import Item, ItemRole, Round, Twirls, deal_to_jobs, renumbered_after
from cv4q.batch.limits import JobLimits
from cv4q.files.netcdf import BATCH_KIND, Variables
from cv4q.opening import FilePath
from cv4q.quantum.circuits.layered import LayeredCircuit
from cv4q.quantum.encoding import decode_circuit, decode_noise
from cv4q.quantum.extrapolation.gains import Gains
from cv4q.quantum.noise.scales import Scales
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.paulis.cliffords import CLIFFORDS
from cv4q.quantum.paulis.labels import sparse_label
from cv4q.quantum.paulis.observables import pauli_sum
from cv4q.quantum.shots.bits import unpack
from cv4q.statistics.sparse_k import SparseK
from cv4q.store.file import BatchFormat, FileContent, read_file, save_file


def read_batch(path: FilePath) -> BatchData:
    return read_file(path, PEC_FORMAT)


def write_batch(path: FilePath, batch_data: BatchData) -> BatchData:
    """Merge a batch into its file, and return it with the rounds, shots and submissions that were there."""
    return save_file(path, PEC_FORMAT, batch_data)


def _encode(batch_data: BatchData) -> tuple[Variables, dict[str, object]]:
    return _variables(batch_data), _settings(batch_data)


def _settings(batch_data: BatchData) -> dict[str, object]:
    observables = []
    for name, observable in batch_data.observables.items():
        terms = [[sparse_label(pauli), coefficient] for pauli, coefficient in observable.terms()]
        observables.append([name, terms])
    return {
        **encode_noisy_circuit(batch_data.noisy_circuit),
        "identity": batch_data.identity,
        "observables": observables,
        "several": batch_data.several,
        "bases": list(batch_data.bases),
        "shots": batch_data.shots,
        "notes": batch_data.notes,
        "attachments": list(batch_data.attachments),
        "checks": batch_data.checks,
        "rounds": [round._asdict() for round in batch_data.rounds],
        "limits": batch_data.limits._asdict(),
        "gains": asdict(batch_data.gains) if batch_data.gains else None,
    }


def _variables(batch_data: BatchData) -> Variables:
    instance_twirls = _gathered_twirls(batch_data, of_checks=False)
    check_twirls = _gathered_twirls(batch_data, of_checks=True)
    check_gates = np.stack([batch_data.check_gates(letters) for letters in batch_data.bases])
    no_flips = batch_data.items[0].flips[:0]  # gives the table its width even if there is no calibration
    calibration_flips = [item.flips for item in batch_data.items_for(ItemRole.CALIBRATION)]
    variables: dict[str, tuple[str, np.ndarray]] = {
        "qubit": ("bit", np.array(batch_data.measured, np.int32)),
        "k": ("instance site_byte", _packed(batch_data.k)),
        "twirl": ("basis instance layer part used_byte", instance_twirls.layers),
        "flip": ("basis instance byte", instance_twirls.flips),
        "calibration_flip": ("randomization byte", np.concatenate([no_flips, *calibration_flips])),
        "check_gate": ("basis check gap circuit_qubit", check_gates),
        "check_twirl": ("basis check layer part used_byte", check_twirls.layers),
        "check_flip": ("basis check byte", check_twirls.flips),
    }
    for number, content in enumerate(batch_data.attachments.values()):
        variables[f"attachment{number}"] = f"attachment{number}_byte", np.frombuffer(content, np.uint8)
    return variables


def _packed(k: SparseK) -> Bytes:
    """Return the bits of k, [instance, byte]."""
    octets = np.zeros((len(k), -(-k.site_count // 8)), np.uint8)
    instances, sites = k.nonzero()
    np.bitwise_or.at(octets, (instances, sites >> 3), (1 << (sites & 7)).astype(np.uint8))
    return octets


def _gathered_twirls(batch_data: BatchData, *, of_checks: bool) -> Twirls:
    """Collect the twirls of all checks, or of all instances, from the jobs to which they were dealt."""
    layers, flips = [], []
    for letters in batch_data.bases:
        items = batch_data.items_for(ItemRole.INSTANCES, letters)
        layers.append(np.concatenate([item.twirls[item.is_check == of_checks] for item in items]))
        flips.append(np.concatenate([item.flips[item.is_check == of_checks] for item in items]))
    return Twirls(np.stack(layers), np.stack(flips))


def _decode(content: FileContent) -> BatchData:
    variables, settings = content.variables, content.settings
    scales = Scales(**settings["scales"]) if settings["scales"] else None
    circuit = decode_circuit(settings["circuit"], 1)
    noisy_circuit = NoisyCircuit(circuit, decode_noise(settings["noise"]), scales)
    rounds = _decode_rounds(content)
    items = _decode_items(content, circuit, rounds)
    sites = noisy_circuit.qpd.num_sites
    packed_k = content.packed_bits("k", len(variables["k"]), sites)
    return BatchData(
        noisy_circuit=noisy_circuit,
        observables={name: pauli_sum(dict(terms), circuit.qubits) for name, terms in settings["observables"]},
        several=settings["several"],
        k=SparseK.of_blocks(
            (unpack(packed_k[rows], sites) for rows in row_blocks(len(packed_k), sites)), sites
        ),
        shots=settings["shots"],
        items=items,
        rounds=rounds,
        limits=JobLimits(**settings["limits"]),
        gains=_decode_gains(settings["gains"]),
        notes=settings["notes"],
        attachments={
            name: variables[f"attachment{number}"].tobytes()
            for number, name in enumerate(settings["attachments"])
        },
    )


def _decode_gains(fields: dict[str, list[float]] | None) -> Gains | None:
    return Gains(tuple(fields["values"]), tuple(fields["shares"])) if fields else None


def _decode_rounds(content: FileContent) -> tuple[Round, ...]:
    rounds = tuple(Round(**fields) for fields in content.settings["rounds"])
    have_their_sizes = (
        len(content.variables["k"]) == sum(round.instances for round in rounds)
        and len(content.variables["calibration_flip"]) == sum(round.calibration for round in rounds)
        and content.settings["checks"] == sum(round.checks for round in rounds)
    )
    if not have_their_sizes:
        raise ValueError(f"{content.path} was edited: its variables do not have the sizes of its rounds.")
    return rounds


def _decode_items(content: FileContent, circuit: LayeredCircuit, rounds: Sequence[Round]) -> tuple[Item, ...]:
    """Deal the file's tables, which hold one round after the other, to each round's jobs."""
    bases = content.settings["bases"]
    width = len(content.variables["qubit"])
    randomizations = len(content.variables["calibration_flip"])

    def read_twirls(prefix: str, runs: int) -> Twirls:
        shape = len(bases), runs, len(circuit.layer_types), 2, len(circuit.used)
        flips = content.packed_bits(f"{prefix}flip", len(bases), runs, width)
        return Twirls(content.packed_bits(f"{prefix}twirl", *shape), flips)

    check_gates = _decode_check_gates(content, circuit)
    calibration_flips = content.packed_bits("calibration_flip", randomizations, width)
    instance_twirls = read_twirls("", len(content.variables["k"]))
    check_twirls = read_twirls("check_", content.settings["checks"])

    items: list[Item] = []
    instances = calibration = checks = slice(0, 0)
    for number, round in enumerate(rounds):
        instances = slice(instances.stop, instances.stop + round.instances)
        calibration = slice(calibration.stop, calibration.stop + round.calibration)
        checks = slice(checks.stop, checks.stop + round.checks)
        round_items = deal_to_jobs(
            round.jobs,
            bases,
            instance_twirls.part(instances),
            calibration_flips[calibration],
            check_twirls.part(checks),
            check_gates[:, checks],
        )
        items += renumbered_after(rounds[:number], round_items)
    return tuple(items)


def _decode_check_gates(content: FileContent, circuit: LayeredCircuit) -> Bytes:
    """Return the checks' Cliffords, [basis, check, gap, qubit]."""
    bases, checks = len(content.settings["bases"]), content.settings["checks"]
    gates = content.byte_array("check_gate", bases, checks, len(circuit.layer_types) + 1, circuit.qubits)
    if gates.max(initial=0) >= len(CLIFFORDS):
        raise ValueError(f"{content.path} was edited: check_gate should hold numbers under {len(CLIFFORDS)}.")
    return gates


PEC_FORMAT = BatchFormat(BATCH_KIND, _encode, _decode)
