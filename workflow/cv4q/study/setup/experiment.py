"""One experiment of a study's config, or one point of its sweep, with its files read and everything checked.

A basis has a name, such as `z`, and letters, one for each qubit. A label is the name of a basis, or joins
the names of several that measure an observable together, as in `x+z`. Checks are Clifford circuits that
measure how a device differs from its noise model.
"""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from cv4q.files.scales import read_scales
from cv4q.notices import notify
from cv4q.quantum.circuits.layered import LayeredCircuit
from cv4q.quantum.circuits.mix_ups import check_observables
from cv4q.quantum.encoding import encode_circuit, encode_noise
from cv4q.quantum.engines.native.schedule import MAX_ROTATIONS, check_rotations, make_schedule
from cv4q.quantum.engines.native.steps import MAX_WIDTH
from cv4q.quantum.noise.readout import ReadoutErrors, checked_preparation
from cv4q.quantum.noise.scales import Scales
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.paulis.labels import sparse_label
from cv4q.quantum.paulis.observables import builtin_observable_names, measured_terms, pauli_sum
from cv4q.quantum.rotations import to_rotation_program
from cv4q.quantum.shots.bits import INTEGER_QUBITS
from cv4q.study.settings import ObservableSpec
from cv4q.study.setup.circuit_and_noise import SourceFiles, read_circuit_and_noise
from cv4q.study.setup.config import ExperimentConfig
from cv4q.study.setup.messages import errors_in
from cv4q.study.setup.observables import Observables
from cv4q.study.setup.shipped import locate
from cv4q.study.setup.sweep import Point, points_of

_MAX_GATES = 5 * MAX_ROTATIONS


class Series(NamedTuple):
    """One observable in one basis, or in several together, at every n_trot."""

    experiment: str
    basis: str
    observable: str


class Experiment:
    """A circuit with its noise and its observables, at several depths.

    Attributes:
        checks: The number of checks in each basis.
        channels: [layer type] The noise that PEC inverts.
        errors: [layer type] The noise of the simulated device.
        to_learn: The batch that has still to learn the noise, if any. Until then `channels` are a guess.
        deepest: The circuit at the largest depth, with the noise that PEC inverts.
        is_wide: Whether the circuit's whole noiseless distribution is out of reach.
        is_large: Whether the circuit is wide and uses many qubits, rather than a few of a large device.
        observables: The observables of each label, by name.
        bases_by_label: The names of the bases whose shots each label uses.
        bases: The letters of each basis, by name. I marks a qubit that need not be measured.
        device_bases: The letters of the bases that a device measures.
    """

    def __init__(self, point: Point, checks: int, folder: Path) -> None:
        config = point.config
        self.point = point
        self.name = point.name
        self.swept = point.swept
        self.config = config
        self.depths = config.n_trot
        self.checks = checks
        self.prepare, self.step, self.channels, self.errors, self.to_learn = read_circuit_and_noise(
            config, point.swept, point.files, folder
        )
        if config.noise.learn and not checks:
            raise ValueError("Noise that is learned needs checks, or the error bars would lack its errors.")
        self.qubits = self.step.qubits
        self._check_length()

        with errors_in("scales"):
            self._scales = {n_trot: self._read_scales(n_trot) for n_trot in self.depths}
        self.scales = {  # as jobs get them
            str(n_trot): scales.to_dict() if isinstance(scales, Scales) else scales
            for n_trot, scales in self._scales.items()
        }
        self.readout = self._read_readout()
        self.preparation = self._read_preparation()
        self.deepest = self.noisy_circuit(self.depths[-1])
        if checks and not config.device:  # `Batches` tests a device's gates, which it must twirl anyway
            with errors_in("checks"):
                _check_cliffords(self.circuit_at(1))

        self.is_wide = self._is_wide()
        self.is_large = self.is_wide and self._used_qubits() > MAX_WIDTH
        self._choose_observables()
        self.series = [
            Series(self.name, label, name) for label in self.observables for name in self.observables[label]
        ]

        self.encoded_circuit = encode_circuit(self.prepare, self.step)
        self.encoded_noise = encode_noise(self.channels)
        self.encoded_errors = encode_noise(self.errors)

    @property
    def has_wrong_model(self) -> bool:
        """Whether the experiment simulates a device that differs from its noise model."""
        if self.config.device:
            return False
        return self.encoded_noise != self.encoded_errors or bool(self.preparation or self.config.rate_spread)

    def circuit_at(self, n_trot: int) -> LayeredCircuit:
        return replace(self.step, steps=self.prepare.steps + self.step.steps * n_trot)

    def noisy_circuit(self, n_trot: int) -> NoisyCircuit:
        return NoisyCircuit(self.circuit_at(n_trot), self.channels, self._scales[n_trot])

    def observable_specs(self) -> list[ObservableSpec]:
        """Return the observable of each series."""
        return [self.observables[label][name] for _, label, name in self.series]

    def check_extrapolable(self) -> None:
        """Refuse an observable that is a constant."""
        for series, terms in zip(self.series, self.observable_specs(), strict=True):
            if not pauli_sum(terms, self.qubits).varying:
                raise ValueError(
                    f"The observable {series.observable} is a constant, so it cannot be extrapolated."
                )

    def check_terms(self, basis: str) -> list[str]:
        """Return the terms for which a basis's checks are drawn: all that it measures for any observable."""
        if not self.checks:
            return []
        sums = []
        for label, bases in self.bases_by_label.items():
            if basis in bases:
                sums += [pauli_sum(terms, self.qubits) for terms in self.observables[label].values()]
        return [sparse_label(pauli) for pauli in measured_terms(sums, self.bases[basis])]

    def _check_length(self) -> None:
        """Refuse a circuit that is too long, before its deepest form is built."""
        repeats = self.depths[-1]
        gates = len(self.prepare.steps) + len(self.step.steps) * repeats
        if gates > _MAX_GATES:
            raise ValueError(f"The deepest circuit has {gates:,} gates; the limit is {_MAX_GATES:,}.")
        check_rotations(
            len(to_rotation_program(self.prepare).angles)
            + len(to_rotation_program(self.step).angles) * repeats
        )

    def _read_scales(self, n_trot: int) -> Scales | float | None:
        """Return the share of each noise rate that PEC cancels at one depth. None stands for all of it."""
        if not isinstance(self.config.scales, str):
            return self.config.scales
        file = self.config.scales.replace("{n_trot}", str(n_trot))
        scales = read_scales(locate(file))
        with errors_in(f"{file}, at n_trot = {n_trot}"):
            NoisyCircuit(self.circuit_at(n_trot), self.channels, scales)  # refuses another circuit's scales
        return scales

    def _read_readout(self) -> list[list[float]] | None:
        """Return the simulated device's chances of misreading, [qubit, state], if the config gives any."""
        if self.config.readout is None:
            return None
        with errors_in("readout"):
            return ReadoutErrors.checked(self.config.readout, self.qubits).chances.tolist()

    def _read_preparation(self) -> list[float] | None:
        """Return the simulated device's chances of starting in |1⟩, [qubit], unless all are 0."""
        if self.config.preparation is None:
            return None
        with errors_in("preparation"):
            chances = checked_preparation(self.config.preparation, self.qubits)
        return chances.tolist() if chances.any() else None

    def _used_qubits(self) -> int:
        """Return the number of qubits that have gates, or of all qubits if none has."""
        return len(self.circuit_at(1).used) or self.qubits

    def _is_wide(self) -> bool:
        if self.qubits <= MAX_WIDTH:
            return False
        if self.qubits > INTEGER_QUBITS:
            return True
        # The default observables depend on the answer, so one with the same bases stands in for them.
        entries = self.config.observables or {"z": "weight_1"}
        observables = Observables(entries, self.config.bases, self.circuit_at(1), by_gates=False)
        return any(
            make_schedule(self.deepest.program, letters, measure_early=False).width > MAX_WIDTH
            for letters in observables.letters.values()
        )

    def _choose_observables(self) -> None:
        """Set `observables`, `bases_by_label`, `bases` and `device_bases`."""
        config, circuit, used = self.config, self.circuit_at(1), self._used_qubits()
        defaults = builtin_observable_names(used)
        if self.is_large:
            defaults = ["weight_1", "nearest_2"]
        elif config.gains:  # each term gets a large surrogate of its own, and the higher weights have many
            defaults = [name for name in defaults if name in ("weight_1", "nearest_2")]
        entries = config.observables or {name: name for name in defaults}
        chosen = Observables(entries, config.bases, circuit, by_gates=self.is_wide or used < self.qubits)
        if not config.device:  # a paid batch must still give its values, so `Batches` tests only unpaid ones
            every = [observable for named in chosen.by_label.values() for observable in named.values()]
            check_observables(self.deepest.circuit, every)

        only_needed_qubits = self.is_wide or config.device
        term_by_term = only_needed_qubits or bool(self.readout or self.checks or config.gains)
        self.observables = chosen.specs(term_by_term=term_by_term)
        letters = chosen.letters
        if only_needed_qubits:
            letters = {basis: chosen.needed_letters(basis) for basis in letters}

        self.bases_by_label: dict[str, list[str]] = {}
        for label in self.observables:
            # Bases that have the same letters on the needed qubits count as one.
            by_letters = {letters[basis]: basis for basis in chosen.bases[label]}
            self.bases_by_label[label] = sorted(by_letters.values())
        self.bases = {basis: letters[basis] for bases in self.bases_by_label.values() for basis in bases}

        # A device measures every qubit in use, at no cost, so that its shots can serve later observables.
        device_bases = set()
        for basis, needed in self.bases.items():
            device_bases.add(_fill_gaps(needed, circuit.basis_on_used_qubits(chosen.letters[basis])))
        self.device_bases = sorted(device_bases)


def read_points(config: ExperimentConfig, checks: int, folder: Path) -> list[Experiment]:
    """Return an `Experiment` for each point of the sweep, or a single one if there is no sweep."""
    with errors_in(f"experiment {config.name}"):
        points = points_of(config, SourceFiles())
    experiments = []
    for point in points:
        with errors_in(point.place):
            experiments.append(Experiment(point, checks, folder))
    _warn_of_changing_layers(experiments)
    return experiments


def _warn_of_changing_layers(experiments: list[Experiment]) -> None:
    """Warn of the first point of a sweep that has the first one's qubits, but other noisy layers."""
    first = experiments[0].circuit_at(1)
    for experiment in experiments[1:]:
        circuit = experiment.circuit_at(1)
        same_layers = (circuit.types, circuit.layer_types) == (first.types, first.layer_types)
        if circuit.qubits == first.qubits and not same_layers:
            notify(
                f"{experiment.point.place}: the circuit has other noisy layers than at the sweep's first "
                "point, and so other noise. Transpile it to CX, CZ or ECR, or name each layer's gates in the "
                "noise.",
                "layers",
            )
            return


def _check_cliffords(circuit: LayeredCircuit) -> None:
    for gate in circuit.gates():
        if gate.decomposition:
            raise ValueError(
                f"{gate.label} on the qubits {gate.qubits[0]} and {gate.qubits[1]} is no Clifford gate, and "
                "a check keeps the circuit's two-qubit gates. Transpile the circuit to CX, CZ or ECR, or "
                "give this experiment checks: 0."
            )


def _fill_gaps(letters: str, others: str) -> str:
    """Return `letters`, with each I replaced by the letter that `others` has on that qubit."""
    return "".join(other if letter == "I" else letter for letter, other in zip(letters, others, strict=True))
