"""`cv4q.Simulator`, a sampler that stands in for a device, so that a whole program can be rehearsed."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from numbers import Real

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Parameter
from qiskit.primitives import (
    BaseSamplerV2,
    BitArray,
    DataBin,
    PrimitiveJob,
    PrimitiveResult,
    SamplerPubLike,
    SamplerPubResult,
)
from qiskit.primitives.containers.sampler_pub import SamplerPub

from cv4q.arrays import Booleans, Floats, Seed, drawn_seed
from cv4q.progress import progress_bar
from cv4q.quantum.circuits.from_qiskit import typical_angles, unfold
from cv4q.quantum.circuits.layer_names import to_layer_type
from cv4q.quantum.circuits.layered import LayeredCircuit, is_two_qubit_gate
from cv4q.quantum.engines.native.engine import narrowest_schedule
from cv4q.quantum.layering.fit import fit_layers
from cv4q.quantum.noise.device import DeviceReport
from cv4q.quantum.noise.model import Channel
from cv4q.quantum.noise.public import Noise, NoiseLike, as_model
from cv4q.quantum.noise.readout import PreparationLike, ReadoutErrors, ReadoutLike, checked_preparation
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.paulis.cliffords import conjugation
from cv4q.quantum.shots.bits import pack
from cv4q.quantum.shots.tags import ALL_LAYERS, KEY, SIMULATOR_KEY, SIMULATOR_PREFIX
from cv4q.quantum.simulator.runs import Runs

_DEFAULT_SHOTS = 1024
_NO_NOISE = as_model(Noise.uniform())


class Simulator(BaseSamplerV2):
    """A sampler with Pauli noise, which runs on this machine and marks all its results as simulated.

    It takes Clifford circuits at any width, and others if the native engine does. It is quick for a batch's
    circuits, and runs any others one by one.

    Args:
        noise: The noise of the layers, as for `PEC`. With `Noise.from_backend`, plans also go by that
            backend's reported errors and times.
        readout: The readout errors, as for `PEC.simulate`.
        preparation: The chance that a qubit starts in |1⟩, or one for each qubit.
    """

    def __init__(
        self,
        noise: NoiseLike,
        readout: ReadoutLike | None = None,
        preparation: PreparationLike | None = None,
        seed: Seed = None,
    ) -> None:
        self._model = as_model(noise)
        self._readout, self._preparation = readout, preparation
        self._entropy = drawn_seed(seed)
        self._jobs = 0

    def __repr__(self) -> str:
        return f"Simulator({self._identity.removeprefix(SIMULATOR_PREFIX)})"

    def run(self, pubs: Iterable[SamplerPubLike], *, shots: int | None = None) -> PrimitiveJob:
        """Simulate the PUBs, and return a job that has finished."""
        coerced = [SamplerPub.coerce(pub, _DEFAULT_SHOTS if shots is None else shots) for pub in pubs]
        self._jobs += 1
        total = sum(pub.size * pub.shots for pub in coerced)
        with progress_bar("Simulating", total=total, unit="shot", unit_scale=True) as bar:
            results = [self._run_pub(number, pub, bar.update) for number, pub in enumerate(coerced)]
        job = PrimitiveJob(PrimitiveResult, results, {"version": 2, "simulated": True})
        job._submit()  # noqa: SLF001 (Qiskit's own samplers start their jobs so)
        job.result()
        return job

    @property
    def _identity(self) -> str:
        model, errors = self._model, [self._readout, self._preparation]
        description = model.channels, model.gates, model.uniform, model.device and model.device.gate_reports
        text = repr([description, [np.asarray(chances).tolist() for chances in errors]])
        return SIMULATOR_PREFIX + hashlib.sha256(text.encode()).hexdigest()[:8]

    def _run_pub(self, number: int, pub: SamplerPub, advance: Callable[[int], object]) -> SamplerPubResult:
        circuit, tag = pub.circuit, pub.circuit.metadata.get(KEY, {})
        # A program that is run again has the same seed, and yet its further jobs need numbers of their own.
        rng = np.random.default_rng([self._entropy, self._jobs, number, *repr(tag).encode()])
        measurements = {
            step.clbits[0]: circuit.find_bit(step.qubits[0]).index
            for step in circuit.get_instructions("measure")
        }
        measured = sorted(set(measurements.values()))
        angles = pub.parameter_values.as_array(circuit.parameters).reshape(pub.size, circuit.num_parameters)
        if _has_plain_parameters(circuit):
            parts = [(circuit, angles)]
        else:
            parts = [(circuit.assign_parameters(row), np.zeros((1, 0))) for row in angles]
        bits = np.concatenate(
            [self._runs(*part).simulate(measured, pub.shots, rng, advance) for part in parts]
        )
        if self._readout is not None:
            letters = "".join("Z" if qubit in measured else "I" for qubit in range(circuit.num_qubits))
            ReadoutErrors.checked(self._readout, circuit.num_qubits).misread(
                bits, letters, rng, twirled=False
            )

        registers = {
            register.name: _bit_array(bits, [measurements.get(bit) for bit in register], pub.shape)
            for register in circuit.cregs
        }
        circuit_metadata = (
            {**circuit.metadata, KEY: {**tag, SIMULATOR_KEY: self._identity}} if tag else circuit.metadata
        )
        metadata = {"shots": pub.shots, "circuit_metadata": circuit_metadata, "simulated": True}
        return SamplerPubResult(DataBin(**registers, shape=pub.shape), metadata)

    def _runs(self, circuit: QuantumCircuit, angles: Floats) -> Runs:
        stand_ins = typical_angles(circuit.num_parameters)
        layered, errors = self._layers_and_errors(circuit.assign_parameters(stand_ins))
        preparation = None
        if self._preparation is not None:
            preparation = checked_preparation(self._preparation, circuit.num_qubits)
        columns = {angle: column for column, angle in enumerate(stand_ins)}
        return Runs(layered, columns, angles, errors, preparation)

    def _layers_and_errors(self, circuit: QuantumCircuit) -> tuple[LayeredCircuit, Sequence[Channel]]:
        """Return the layered circuit, and the noise of each of its types of layer."""
        unfolded = unfold(circuit)
        all_layers = circuit.metadata.get(ALL_LAYERS)
        if all_layers is None and any(map(is_two_qubit_gate, unfolded.items)):
            fitted = fit_layers([unfolded], self._model)
            return fitted.parts[0], fitted.channels
        (layered,) = fit_layers([unfolded], _NO_NOISE).parts
        if not layered.types:
            return layered, []
        # A circuit that learns has one of another circuit's layers, which must have the same noise in both.
        types = [to_layer_type(gates) for gates in all_layers]
        channels = self._model.placed(unfolded.numbers).fit(types, layered.qubits)
        return layered, [channels[types.index(gates)] for gates in layered.types]


def simulator_identity(simulator: Simulator) -> str:
    """Return the name under which a simulator's jobs are saved. It follows from its errors alone."""
    return simulator._identity  # noqa: SLF001


def simulated_backend(simulator: Simulator) -> DeviceReport | None:
    """Return the figures of the backend from which the simulator has its noise, if it does."""
    return simulator._model.device  # noqa: SLF001


def check_simulable(noisy_circuit: NoisyCircuit, bases: Sequence[str]) -> None:
    """Refuse a batch that is too wide for a simulator. Each basis also reads the qubits of the others."""
    is_measured = [set(letters) != {"I"} for letters in zip(*bases, strict=True)]
    for basis in bases:
        pairs = zip(basis, is_measured, strict=True)
        letters = "".join("Z" if is_read and letter == "I" else letter for letter, is_read in pairs)
        try:
            narrowest_schedule(noisy_circuit.program, letters)
        except ValueError as error:
            raise ValueError(
                f"The Simulator cannot run this. {error} Rehearse with fewer qubits, steps or observables. "
                "estimator.plan gives the price at any width."
            ) from None


def _has_plain_parameters(circuit: QuantumCircuit) -> bool:
    """Return whether all runs have the same Clifford layers, and each free angle is a parameter by itself."""
    for step in circuit.data:
        if step.is_directive():
            continue
        if len(step.qubits) > 1 and step.params and not _is_fixed_clifford(step):
            return False
        if step.is_parameterized():
            is_plain = all(isinstance(angle, Parameter | Real) for angle in step.params)
            if not (is_plain and step.is_standard_gate()):
                return False
    return True


def _is_fixed_clifford(step: CircuitInstruction) -> bool:
    """Return whether a gate with an angle is a two-qubit Clifford in every run, as RZZ(π/2) is."""
    return len(step.qubits) == 2 and step.matrix is not None and conjugation(step.matrix) is not None


def _bit_array(bits: Booleans, qubits: Sequence[int | None], shape: tuple[int, ...]) -> BitArray:
    """Return a register from `bits[run, shot, qubit]`. A bit whose qubit is None was never written."""
    register = bits[..., [qubit or 0 for qubit in qubits]] & [qubit is not None for qubit in qubits]
    octets = pack(register)[..., ::-1]
    return BitArray(np.ascontiguousarray(octets).reshape(*shape, *octets.shape[1:]), len(qubits))
