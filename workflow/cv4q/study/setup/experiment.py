"""One experiment of the config, or one point of its sweep, with its files read and everything checked."""

from dataclasses import replace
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
from cv4q.quantum.paulis.observables import default_names, measured_terms, pauli_sum
from cv4q.quantum.rotations import lower
from cv4q.quantum.shots.outcomes import INTEGER_QUBITS
from cv4q.study.setup.circuit_and_noise import SourceFiles, read_target
from cv4q.study.setup.config import ExperimentConfig
from cv4q.study.setup.messages import about
from cv4q.study.setup.observables import Observables
from cv4q.study.setup.shipped import locate
from cv4q.study.setup.sweep import Point, points_of


class Series(NamedTuple):
    """One observable in one basis, or in several together, at every n_trot."""

    experiment: str
    basis: str
    observable: str


class Experiment:
    def __init__(self, point: Point, checks: int = 0, *, by_names_alone: bool = False) -> None:
        """`checks` holds unless the experiment has its own. `by_names_alone` is as for `fit_layers`."""
        self.point, config = point, point.config
        self.name, self.swept, self.config, self.depths = point.name, point.swept, config, config.n_trot
        self.checks = checks if config.checks is None else config.checks
        self.prepare, self.step, self.channels, self.errors = read_target(
            config, by_names_alone, point.swept, point.files
        )
        self.qubits = self.step.qubits
        if (gates := len(self.prepare.steps) + len(self.step.steps) * self.depths[-1]) > 5 * MAX_ROTATIONS:
            raise ValueError(f"The deepest circuit has {gates:,} gates; the limit is {5 * MAX_ROTATIONS:,}.")
        first, each = (len(lower(part).angles) for part in (self.prepare, self.step))
        check_rotations(first + each * self.depths[-1])
        with about("scales"):
            self._scales = {n_trot: self._read_scales(n_trot) for n_trot in self.depths}
        self.scales = {str(n): s.to_dict() if isinstance(s, Scales) else s for n, s in self._scales.items()}
        self.readout = None
        if config.readout is not None:
            with about("readout"):
                self.readout = ReadoutErrors.checked(config.readout, self.qubits).chances.tolist()
        with about("preparation"):
            chances = checked_preparation(
                0 if config.preparation is None else config.preparation, self.qubits
            )
        self.preparation = chances.tolist() if chances.any() else None
        self.deepest = self.noisy_circuit(self.depths[-1])
        if self.checks and not config.device:  # a device's batch needs Clifford gates even without checks
            with about("checks"):
                _check_cliffords(self.at(1))
        self._choose_observables()

        self.circuit = encode_circuit(self.prepare, self.step)
        self.noise, self.simulated_noise = encode_noise(self.channels), encode_noise(self.errors)
        differs = self.noise != self.simulated_noise or bool(self.preparation or config.rate_spread)
        self.has_wrong_model = differs and not config.device

    def at(self, n_trot: int) -> LayeredCircuit:
        return replace(self.step, steps=self.prepare.steps + self.step.steps * n_trot)

    def noisy_circuit(self, n_trot: int) -> NoisyCircuit:
        return NoisyCircuit(self.at(n_trot), self.channels, self._scales[n_trot])

    def check_terms(self, basis: str) -> list[str]:
        """The terms for which the basis's checks are drawn: all that it measures for any observable."""
        if not self.checks:
            return []
        sums = (
            s for label, run in self.runs.items() if basis in run for s in self.observables[label].values()
        )
        paulis = measured_terms((pauli_sum(terms, self.qubits) for terms in sums), self.bases[basis])
        return list(map(sparse_label, paulis))

    def _choose_observables(self) -> None:
        """A circuit is wide if its whole noiseless distribution is out of reach."""
        config, once = self.config, self.at(1)
        used = len(once.used) or self.qubits
        first = Observables(config.observables or {"z": "weight_1"}, config.bases, once, by_gates=False)
        self.is_wide = self.qubits > MAX_WIDTH and (
            self.qubits > INTEGER_QUBITS
            or any(
                make_schedule(self.deepest.program, letters, measure_early=False).width > MAX_WIDTH
                for letters in first.letters.values()
            )
        )
        self.is_large = self.is_wide and used > MAX_WIDTH  # and not only on a large device
        names = ["weight_1", "nearest_2"] if self.is_large else default_names(used)
        given = config.observables or {name: name for name in names}
        chosen = Observables(given, config.bases, once, by_gates=self.is_wide or used < self.qubits)

        if not config.device:  # a batch that is paid for must still give its values
            observables = [observable for named in chosen.found.values() for observable in named.values()]
            check_observables(self.deepest.circuit, observables)

        # By the label of a basis, or of several: their observables, and their names.
        self.observables = chosen.terms(
            listed=self.is_wide or config.device or bool(self.readout or self.checks)
        )
        is_narrowed = self.is_wide or config.device
        letters = {b: chosen.needed(b) if is_narrowed else whole for b, whole in chosen.letters.items()}
        self.runs = {
            label: sorted({letters[basis]: basis for basis in chosen.bases[label]}.values())
            for label in self.observables
        }
        # By a basis's name, what is measured.
        self.bases = {basis: letters[basis] for run in self.runs.values() for basis in run}
        # A device measures every qubit in use, at no cost, so that its shots can serve later observables.
        self.device_bases = sorted(
            {_overlaid(measured, once.in_use(chosen.letters[b])) for b, measured in self.bases.items()}
        )
        self.series = [
            Series(self.name, b, name) for b, observables in self.observables.items() for name in observables
        ]

    def _read_scales(self, n_trot: int) -> Scales | float | None:
        if not isinstance(given := self.config.scales, str):
            return given
        scales = read_scales(locate(name := given.replace("{n_trot}", str(n_trot))))
        with about(f"{name}, at n_trot = {n_trot}"):
            NoisyCircuit(self.at(n_trot), self.channels, scales)
        return scales


def read_points(config: ExperimentConfig, checks: int = 0) -> list[Experiment]:
    """An `Experiment` for each point of the sweep, or the one without."""
    with about(f"experiment {config.name}"):
        points = points_of(config, SourceFiles())
    experiments = []
    for point in points:
        with about(point.place):
            experiments.append(Experiment(point, checks))
    layers = {e.point.place: (e.qubits, e.at(1).types, e.at(1).layer_types) for e in experiments}
    first = layers[points[0].place]
    for place in [p for p, found in layers.items() if found != first and found[0] == first[0]][:1]:
        notify(
            f"{place}: the circuit has other noisy layers than at the sweep's first point, and so other "
            "noise. Transpile it to CX, CZ or ECR, or name each layer's gates in the noise.",
            "layers",
        )
    return experiments


def _check_cliffords(circuit: LayeredCircuit) -> None:
    for gate in circuit.gates():
        if gate.decomposition:
            raise ValueError(
                f"{gate.label} on the qubits {gate.qubits[0]} and {gate.qubits[1]} is no Clifford gate, and "
                "a check keeps the circuit's two-qubit gates. Transpile the circuit to CX, CZ or ECR, or "
                "give this experiment checks: 0."
            )


def _overlaid(letters: str, below: str) -> str:
    return "".join(other if letter == "I" else letter for letter, other in zip(letters, below, strict=True))
