"""The batch that learns the noise of a circuit's layers: its data, its file, and what its jobs send.

A *repetition* is the circuits that repeat one type of layer equally often, or that calibrate the readout (see
`quantum/learning/`). A *run* is one circuit with its shots. The runs of all repetitions stand in one row, and
each job has a stretch of it. docs/formats.md describes the file.
"""

import hashlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from qiskit.transpiler import Target

from cv4q.arrays import Bytes, Floats, Integers, Seed
from cv4q.batch.batch_data import BatchData, random_bits
from cv4q.batch.file import read_batch
from cv4q.batch.for_sampler import twirled_pub
from cv4q.batch.items import Item, ItemRole, TwirledBatch
from cv4q.batch.limits import StatedLimits, job_load, most_runs_in_a_job
from cv4q.batch.matching import judge
from cv4q.batch.stages import calibration_stage, with_checks
from cv4q.batch.target_gates import runnable_stages
from cv4q.batch.templates import Templates
from cv4q.files.netcdf import LEARNING_KIND, Variables, file_kind
from cv4q.opening import FilePath
from cv4q.quantum.circuits.layered import LayeredCircuit
from cv4q.quantum.encoding import decode_circuit, decode_noise, encode_circuit, encode_noise
from cv4q.quantum.learning.repetitions import (
    SHOTS,
    Repetition,
    draw_repetitions,
    repeated_circuit,
    with_all_generators,
    without_waits,
)
from cv4q.quantum.noise.model import Channel
from cv4q.quantum.shot_time import SHOT_SECONDS
from cv4q.quantum.shots.tags import ALL_LAYERS
from cv4q.store.file import BatchFormat, FileContent, read_file
from cv4q.store.job_shots import JobShots
from cv4q.store.sampler import UserSampler
from cv4q.store.saved_batch import SavedBatch
from cv4q.store.tagging import Pub, tag_pubs


@dataclass(frozen=True, eq=False, kw_only=True)
class LearningData(TwirledBatch):
    """The circuits that learn some of a circuit's types of layer. All measure every qubit in use."""

    circuit: LayeredCircuit
    layer_types: list[int]  # [layer] the types that are learned
    guess: list[Channel]  # [layer] the generators that are learned, with the rates from which the fit starts
    repetitions: list[Repetition]  # the calibration comes first
    twirls: Bytes  # [each layer of each run, X or Z part, byte]
    run_flips: Bytes  # [run, byte] X before the measurement
    job_runs: int  # the runs in each job but the last

    @classmethod
    def draw(
        cls,
        circuit: LayeredCircuit,
        layer_types: Sequence[int],
        guess: Sequence[Channel],
        shots: float,
        seed: Seed,
        *,
        stated: StatedLimits,
        shot_seconds: float = SHOT_SECONDS,
    ) -> Self:
        """Draw the circuits. `guess` has a channel for every type of layer, and `shots` is for all types."""
        rng = np.random.default_rng(seed)
        on_all_generators = with_all_generators(circuit, guess)
        guess = [on_all_generators[layer_type] for layer_type in layer_types]
        repetitions = draw_repetitions(circuit, layer_types, guess, shots, rng)
        longest = _longest_circuit(circuit, repetitions)
        job_runs = most_runs_in_a_job(longest, SHOTS, shot_seconds, stated)
        if not job_runs:
            raise ValueError(
                f"A circuit that learns noise has {SHOTS} shots, and a job may have {stated.shots}."
            )
        depths = _depths_of_runs(repetitions)
        return cls(
            shots=SHOTS,
            circuit=without_waits(circuit),
            layer_types=list(layer_types),
            guess=guess,
            repetitions=repetitions,
            twirls=random_bits(rng, (int(depths.sum()), 2), len(circuit.used)),
            run_flips=random_bits(rng, (len(depths),), len(circuit.used)),
            job_runs=job_runs,
        )

    @cached_property
    def identity(self) -> str:
        layers = [self.circuit.types[layer_type] for layer_type in self.layer_types]
        tables = [self.twirls, self.run_flips, *(repetition.starts for repetition in self.repetitions)]
        content = json.dumps([layers, self.circuit.used, self.job_runs]).encode()
        return hashlib.sha256(content + b"".join(table.tobytes() for table in tables)).hexdigest()[:32]

    @property
    def job_count(self) -> int:
        return -(-len(self.run_flips) // self.job_runs)

    @property
    def measured(self) -> list[int]:
        return self.circuit.used

    def runs(self, job: int) -> int:
        return len(self.flips(job))

    def flips(self, job: int) -> Bytes:
        return self.run_flips[job * self.job_runs : (job + 1) * self.job_runs]

    def job_items(self, job: int) -> list[Item]:
        return [item for _, item in self.parts(job)]

    def load_of_a_run(self, stated: StatedLimits) -> Floats:
        longest = _longest_circuit(self.circuit, self.repetitions)
        return job_load(longest, len(self.measured), self.shots, SHOT_SECONDS, stated)

    def parts(self, job: int) -> Iterator[tuple[Repetition, Item]]:
        """Yield each repetition that has runs in a job, with the item of those runs."""
        job_start, job_stop = job * self.job_runs, (job + 1) * self.job_runs
        first_twirls = np.cumsum(np.r_[0, _depths_of_runs(self.repetitions)])  # [run]
        for repetition, runs in zip(self.repetitions, self._runs_of_repetitions, strict=True):
            start, stop = max(runs.start, job_start), min(runs.stop, job_stop)
            if start >= stop:
                continue
            rows = slice(start - runs.start, stop - runs.start)
            twirls = self.twirls[first_twirls[start] : first_twirls[stop]]
            item = Item(
                ItemRole.INSTANCES if repetition.depth else ItemRole.CALIBRATION,
                job,
                runs=slice(start - job_start, stop - job_start),
                letters="",
                rows=rows,
                twirls=twirls.reshape(stop - start, repetition.depth, *twirls.shape[1:]),
                flips=self.run_flips[start:stop],
                is_check=np.full(stop - start, repetition.depth > 0),
                check_gates=repetition._replace(starts=repetition.starts[rows]).gates,
            )
            yield repetition, item

    def learned_channels(self) -> list[Channel]:
        """Fit the noise of each layer that is learned. All jobs must have their results."""
        from cv4q.quantum.learning.fit import fit_layer

        all_shots = JobShots.joined([self.results[job] for job in range(self.job_count)])
        calibration, *shots = (
            all_shots.part(runs).untwirled(self.measured) for runs in self._runs_of_repetitions
        )
        results = list(zip(self.repetitions[1:], shots, strict=True))
        channels = []
        for layer, (layer_type, guess) in enumerate(zip(self.layer_types, self.guess, strict=True)):
            own_results = [result for result in results if result[0].layer == layer]
            channels.append(fit_layer(self.circuit, layer_type, guess, own_results, calibration))
        return channels

    @cached_property
    def _runs_of_repetitions(self) -> list[slice]:
        stops = np.cumsum([len(repetition.starts) for repetition in self.repetitions]).tolist()
        return list(map(slice, [0, *stops], stops))


def learned_layers(circuit: LayeredCircuit) -> object:
    """Return all of a circuit that its noise depends on. Its repr names files, and must not change."""
    return circuit.qubits, circuit.used, sorted(circuit.types)


def _longest_circuit(circuit: LayeredCircuit, repetitions: Sequence[Repetition]) -> LayeredCircuit:
    return repeated_circuit(circuit, 0, max(repetition.depth for repetition in repetitions))


def _depths_of_runs(repetitions: Sequence[Repetition]) -> Integers:
    return np.concatenate([np.full(len(repetition.starts), repetition.depth) for repetition in repetitions])


def learning_pubs(learning: LearningData, job: int, target: Target | None = None) -> list[Pub]:
    """Return a job's tagged PUBs, one for each of its repetitions, in the gates of the backend's `target`."""
    circuit, pubs = learning.circuit, []
    templates = Templates(circuit, learning.measured, target)
    for repetition, item in learning.parts(job):
        stages = [calibration_stage(learning.measured)]
        if repetition.depth:
            repeated = repeated_circuit(circuit, learning.layer_types[repetition.layer], repetition.depth)
            stages = with_checks(runnable_stages(repeated, [], target), item.check_gates)
        no_insertions = np.zeros((len(stages), circuit.qubits, item.size), np.uint8)
        pubs.append(twirled_pub(templates, item, stages, no_insertions, learning.shots))
    tag_pubs(pubs, learning, job)
    for template, _, _ in pubs:
        template.metadata[ALL_LAYERS] = [list(map(list, gates)) for gates in circuit.types]
    return pubs


def _encode(learning: LearningData) -> tuple[Variables, dict[str, object]]:
    variables = {
        "qubit": ("bit", np.array(learning.measured, np.int32)),
        "start": ("all_run circuit_qubit", np.concatenate([one.starts for one in learning.repetitions])),
        "twirl": ("run_layer part byte", learning.twirls),
        "flip": ("all_run byte", learning.run_flips),
    }
    settings = {
        "circuit": encode_circuit(LayeredCircuit(learning.circuit.qubits, ()), learning.circuit),
        "layer_types": learning.layer_types,
        "guess": encode_noise(learning.guess),
        "repetitions": [
            {"layer": one.layer, "depth": one.depth, "runs": len(one.starts)} for one in learning.repetitions
        ],
        "shots": learning.shots,
        "job_runs": learning.job_runs,
    }
    return variables, settings


def _decode(content: FileContent) -> LearningData:
    settings = content.settings
    circuit = decode_circuit(settings["circuit"], 1)
    sizes = [fields["runs"] for fields in settings["repetitions"]]
    starts = np.split(content.byte_array("start", sum(sizes), circuit.qubits), np.cumsum(sizes)[:-1])
    repetitions = [
        Repetition(fields["layer"], fields["depth"], table)
        for fields, table in zip(settings["repetitions"], starts, strict=True)
    ]
    return LearningData(
        shots=settings["shots"],
        circuit=circuit,
        layer_types=settings["layer_types"],
        guess=decode_noise(settings["guess"]),
        repetitions=repetitions,
        twirls=content.packed_bits("twirl", int(_depths_of_runs(repetitions).sum()), 2, len(circuit.used)),
        run_flips=content.packed_bits("flip", sum(sizes), len(circuit.used)),
        job_runs=settings["job_runs"],
    )


LEARNING_FORMAT = BatchFormat(LEARNING_KIND, _encode, _decode)


def read_any_batch(path: FilePath) -> "BatchData | LearningData":
    """Return the batch in a file, whether it has instances or learns noise."""
    return read_file(path, LEARNING_FORMAT) if file_kind(path) == LEARNING_KIND else read_batch(path)


class SavedLearning(SavedBatch[LearningData]):
    """A batch that learns noise, and its file, while its jobs run on one sampler."""

    file_format = LEARNING_FORMAT

    def program(self, sampler: UserSampler, job: int) -> list[Any]:
        return learning_pubs(self.batch_data, job, sampler.target)

    def shot_seconds(self, sampler: UserSampler) -> float:
        """Return the mean time of a shot. It depends on the depth, and hardly on the layer."""
        depths, runs = np.unique(_depths_of_runs(self.batch_data.repetitions), return_counts=True)
        circuits = (repeated_circuit(self.batch_data.circuit, 0, depth) for depth in depths.tolist())
        seconds = [sampler.shot_seconds(circuit) or SHOT_SECONDS for circuit in circuits]
        return float(np.average(seconds, weights=runs))

    def check_runnable(self, sampler: UserSampler) -> None:
        if sampler.is_executor:
            raise ValueError("Noise is learned on a SamplerV2 or a backend, and not on IBM's Executor.")
        runnable_stages(self.batch_data.circuit, [], sampler.target)  # refuses gates that the backend lacks

    def objection(self, job: int, shots: JobShots) -> str:
        return judge(self.batch_data, job, shots).objection
