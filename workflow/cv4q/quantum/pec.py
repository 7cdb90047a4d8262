"""`cv4q.PEC`, the public class for probabilistic error cancellation of one circuit.

It checks the user's arguments and issues the warnings. The work is done by the `NoisyCircuit` that it wraps.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from tqdm import tqdm

from cv4q.arrays import MAX_WORKERS, Booleans, Integers, Seed, drawn_seed, whole_number
from cv4q.public import Public, inner
from cv4q.quantum.by_cones.patches import Insertions
from cv4q.quantum.circuits.device_gates import gate_set_diagnostics
from cv4q.quantum.circuits.from_qiskit import unfold
from cv4q.quantum.circuits.layer_names import LayerType, brief_layer_name
from cv4q.quantum.circuits.mix_ups import check_basis, check_observables, observable_diagnostics
from cv4q.quantum.engines.device import SimulatedDevice
from cv4q.quantum.estimation.combined_fit import combine_rounds
from cv4q.quantum.estimation.round_data import RoundData
from cv4q.quantum.instances import instance_circuits
from cv4q.quantum.layering.fit import channels_for_circuit, fit_layers
from cv4q.quantum.noise.public import NoiseLike, as_model
from cv4q.quantum.noise.readout import ReadoutErrors, ReadoutLike
from cv4q.quantum.noise.scales import ScalesLike
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.paulis.bases import basis_letters, group_into_bases, short_basis_name
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.paulis.observables import (
    ObservablesLike,
    PauliSum,
    measured_terms,
    named_pauli_sums,
    pauli_sums,
)
from cv4q.quantum.shots.bits import INTEGER_QUBITS, check_size
from cv4q.quantum.shots.instance_results import checked_measurements
from cv4q.quantum.shots.measurements import Measurements
from cv4q.quantum.shots.result_objects import ResultsLike
from cv4q.quantum.shots.tags import circuit_metadata
from cv4q.quantum.shots.twirled import check_signs_are_not_random, twirl_probes
from cv4q.statistics.diagnostics import warn
from cv4q.statistics.estimate import MethodLike
from cv4q.statistics.qpd import QPD
from cv4q.statistics.result import Estimate
from cv4q.statistics.sample import Sample
from cv4q.statistics.sample_diagnostics import check_plausible
from cv4q.statistics.twirls import check_twirl_is_undone

if TYPE_CHECKING:
    from cv4q.quantum.by_cones.method import Surrogate

_MAX_TYPES_SHOWN = 12


class PEC(Public[NoisyCircuit]):
    """The decomposition that cancels `noise` in `circuit`, and the means to run its instances.

    Noise that names its layers' gates decides what the layers are. Otherwise a layer is a box, disjoint
    two-qubit gates between barriers, or else a run of consecutive ones. `layers` shows the result.

    Args:
        noise: A `cv4q.Noise`, or what that class takes, such as a list of `PauliLindbladMap`s.
        scales: The share of each rate that is cancelled, from 0 to 1: one number, one for each site of `qpd`,
            or a `cv4q.Scales`. The rest leaves a bias, which each estimate's `bias_bound` bounds.
        pack: Whether to put each two-qubit gate in the earliest layer that its dependencies allow, unless
            the noise names other layers.
    """

    # Each call of `circuits` tags them with this count, so results show the order of the chunks of k.
    _circuit_calls = 0

    def __init__(
        self,
        circuit: QuantumCircuit,
        noise: NoiseLike,
        scales: ScalesLike | None = None,
        *,
        pack: bool = False,
    ) -> None:
        unfolded = unfold(circuit)
        model = as_model(noise)
        fitted = fit_layers([unfolded], model, pack=pack)
        fitted.warn(model, stacklevel=2)
        self._inner = NoisyCircuit(fitted.parts[0], fitted.channels, scales, model.device)

    def __repr__(self) -> str:
        circuit, counts = self._inner.circuit, Counter(self.layers)
        lines = [
            f"PEC(qubits={circuit.qubits}, layers={len(circuit.layer_types)}, sites={self.qpd.num_sites}, "
            f"gamma={self.qpd.gamma:.6g})",
            *(
                f"  {counts[gates]} × [{brief_layer_name(gates)}]"
                for gates in circuit.types[:_MAX_TYPES_SHOWN]
            ),
        ]
        if len(counts) > _MAX_TYPES_SHOWN:
            lines.append(f"  and {len(counts) - _MAX_TYPES_SHOWN} more types of layer")
        return "\n".join(lines)

    @property
    def layers(self) -> list[LayerType]:
        """Each noisy layer in time order, as its gates (name, qubit, qubit)."""
        circuit = self._inner.circuit
        return [circuit.types[number] for number in circuit.layer_types]

    @property
    def qpd(self) -> QPD:
        """The decomposition, with a site per noise generator and layer, in time order.

        At each site, k = 1 inserts the generator's Pauli.
        """
        return self._inner.qpd

    def circuits(
        self, k: ArrayLike, basis: str = "z", *, noise: NoiseLike | None = None
    ) -> list[QuantumCircuit]:
        """Return a circuit for each row of `k[instance, site]`, which measures qubit i into bit i of `meas`.

        Its metadata hold its place, its basis and a hash of its row, by which its result finds that row.
        With `noise`, the circuits also carry that noise as Aer instructions, to stand in for a device.
        """
        circuit = self._inner.circuit
        instructions, after = None, None
        if noise is not None:
            from cv4q.quantum.engines.aer import lindblad_error

            errors = channels_for_circuit(noise, circuit)
            instructions = [lindblad_error(channel, circuit.qubits) for channel in errors]
            after = [channel.after for channel in errors]
        table, letters = self._checked_k(k), basis_letters(basis, circuit.qubits)
        check_basis(circuit, letters)
        circuits = list(
            instance_circuits(circuit, self._inner.channels, table, letters, instructions, noise_after=after)
        )
        tags = circuit_metadata(table, letters, self._circuit_calls)
        self._circuit_calls += 1
        for instance, tag in zip(circuits, tags, strict=True):
            instance.metadata = instance.metadata | tag
        diagnostics = self._inner.device_diagnostics()
        if noise is None:
            diagnostics += gate_set_diagnostics(circuit, circuits)
        warn(diagnostics, stacklevel=2)
        return circuits

    def simulate(
        self,
        k: ArrayLike,
        basis: str = "z",
        shots: int = 1024,
        seed: Seed = None,
        engine: str = "native",
        threads: int = 1,
        *,
        noise: NoiseLike | None = None,
        progress: bool = False,
        readout: ReadoutLike | None = None,
        twirl: bool = True,
    ) -> Integers:
        """Run each row of `k[instance, site]`, every shot under noise of its own.

        Returns outcome[instance, shot], whose bit i is 1 where qubit i read −1; or above 63 qubits booleans
        [instance, shot, qubit]. The outcomes do not depend on `threads`.

        Args:
            basis: x, y, z, or one letter per qubit from qubit 0. A qubit with the letter i is not measured.
            engine: "native" or "aer".
            noise: The simulated device's noise, if it is not the noise that PEC inverts.
            progress: Whether to show a progress bar.
            readout: The chance that a qubit is misread; or the pair of those that 0 reads as 1 and that 1
                reads as 0; or such a pair for each qubit.
            twirl: Whether each instance's measurement is twirled, as a readout correction requires.
        """
        if engine not in ("native", "aer"):
            raise ValueError(f"The engine is 'native' or 'aer', not {engine!r}.")
        table, letters = self._checked_k(k), basis_letters(basis, self._inner.circuit.qubits)
        errors = self._inner.channels if noise is None else channels_for_circuit(noise, self._inner.circuit)
        threads = whole_number(threads, "threads", 1, MAX_WORKERS)
        shots, stream = whole_number(shots, "shots", 1), drawn_seed(seed)
        readout_errors = None if readout is None else ReadoutErrors.checked(readout, len(letters))
        device = SimulatedDevice(self._inner, errors, readout_errors, engine=engine)
        readout_rng = np.random.default_rng([stream, 1])
        with tqdm(total=len(table) * shots, unit="shot", unit_scale=True, disable=not progress) as bar:
            return device.outcomes(
                table, letters, shots, stream, readout_rng, twirl=twirl, threads=threads, advance=bar.update
            )

    def simulate_calibration(
        self, readout: ReadoutLike, randomizations: int = 128, shots: int = 64, seed: Seed = None
    ) -> np.ndarray:
        """Simulate twirled measurements of |0…0⟩ under these readout errors, for `estimate`'s `calibration`.

        Returns booleans [randomization, shot, qubit], with the twirl undone.
        """
        qubits, stream = self._inner.circuit.qubits, drawn_seed(seed)
        randomizations = whole_number(randomizations, "randomizations", 2)
        shots = whole_number(shots, "shots", 1)
        check_size(randomizations, shots, max(qubits, INTEGER_QUBITS + 1))  # booleans at any width
        device = SimulatedDevice(self._inner, self._inner.channels, ReadoutErrors.checked(readout, qubits))
        rng = np.random.default_rng([stream, 2])
        return device.calibration(randomizations, "Z" * qubits, shots, rng).outcomes

    def bases(self, observables: ObservablesLike) -> list[str]:
        """Return a few bases that between them measure every term. The letter i marks an unneeded qubit."""
        sums = self._checked_observables(observables)
        warn(observable_diagnostics(self._inner.circuit, sums), stacklevel=2)
        paulis = (pauli for observable in sums for pauli in observable.varying)
        return list(map(short_basis_name, group_into_bases(paulis, self._inner.circuit.qubits)))

    def estimate(
        self,
        k: ArrayLike,
        results: Mapping[str, ResultsLike],
        observables: ObservablesLike,
        method: MethodLike = "surrogate",
        terms: int = 256,
        *,
        seed: Seed = 0,
        calibration: "ResultsLike | None" = None,
        noise: NoiseLike | None = None,
    ) -> Estimate:
        """Estimate the observables' noiseless values, each with one error bar, from the instances' shots.

        Args:
            results: For each basis, its results in any form that `cv4q.expectation_values` takes. Every basis
                runs all of k, in any order if the results have their circuits' tags. A term is averaged over
                the bases that measure it.
            observables: One or a list, as for `cv4q.expectation_values`. Each may need several bases.
            method: "surrogate" or "lightcone", which give each term the weight of its own light cone and
                fill the estimate's `terms`; or any method of `cv4q.estimate`.
            terms: How many Paulis each of the surrogate's models keeps after each rotation.
            seed: For the random controls of `cv5` and `auto`.
            calibration: To correct readout errors, measurements of |0…0⟩ in any form of results, with an
                entry for each randomization. These and `results` must be twirled, with the twirl undone.
            noise: A model of the same layers that was learned later. The estimate is corrected for how it
                differs from the one that PEC inverted, and the error bar trusts it.
        """
        relearned = None if noise is None else channels_for_circuit(noise, self._inner.circuit)
        named, several = named_pauli_sums(observables, self._inner.circuit.qubits)
        sums, sample = list(named.values()), Sample(self.qpd, k, seed)
        table = np.asarray(sample.k)
        check_observables(self._inner.circuit, sums)
        check_plausible(sample)
        measurements = checked_measurements(results, calibration, table, sums, self._inner.circuit.qubits)
        _check_not_twirled(self._inner, table, sums, measurements)
        round_data = RoundData.from_shots(self._inner, sample, sums, measurements, relearned)
        combined_fit = combine_rounds(round_data, method, terms)
        warn(combined_fit.diagnostics, stacklevel=2)
        return combined_fit.for_user(list(named), several=several)

    def surrogate(self, observables: ObservablesLike, terms: int = 256) -> "Surrogate":
        """Return a classical model of each instance's result, to pass to `cv4q.estimate` as its `method`.

        There each observable is one number and gets one weight; `PEC.estimate` gives each term its own.
        It needs no statevector, and serves any number of samples from `qpd`. A poor model costs variance,
        never bias. Sites outside an observable's light cone are left out of the weight, which assumes that
        the device's noise, whatever its rates, is Pauli noise.

        Args:
            observables: What each column of x holds, as `cv4q.expectation_values` takes them.
            terms: How many Paulis of each observable are kept after each rotation.
        """
        sums = self._checked_observables(observables)
        warn(self._inner.circuit_diagnostics(sums), stacklevel=2)
        return self._inner.surrogate(sums, terms)

    def _checked_observables(self, observables: ObservablesLike) -> list[PauliSum]:
        sums = pauli_sums(observables, self._inner.circuit.qubits)[0]
        check_observables(self._inner.circuit, sums)
        return sums

    def _checked_k(self, k: ArrayLike) -> Integers:
        """Return k[instance, site] as a table of 0s and 1s.

        Any Pauli can be inserted, also one whose rate is 0 and that is therefore never drawn.
        """
        table = inner(self.qpd).index_table(k)
        if table.size and (table.min() < 0 or table.max() > 1 or table.dtype.kind == "f"):
            wrong_cells = np.argwhere((table != 0) & (table != 1))
            if len(wrong_cells):
                instance, site = wrong_cells[0]
                raise ValueError(
                    f"k[instance {instance}, site {site}] is {table[instance, site]}; it must be 0 or 1."
                )
        return table


def _check_not_twirled(
    noisy_circuit: NoisyCircuit, k: Integers, sums: Sequence[PauliSum], measurements: Measurements
) -> None:
    """Refuse results without tags whose measurement twirl has not been undone, such as a batch's counts."""

    def has_no_insertion(paulis: Sequence[Pauli]) -> Booleans:
        """Return where an instance inserts nothing in a Pauli's light cone."""
        cones = noisy_circuit.cone_sum(PauliSum(dict.fromkeys(paulis, 1.0)), None)
        return cones.has_no_insertion(Insertions(k))

    for letters, shots in measurements.by_basis.items():
        paulis = twirl_probes(measured_terms(sums, letters))
        if not paulis:
            continue
        check_twirl_is_undone(k.shape[1], shots.means(paulis))
        try:
            check_signs_are_not_random(
                shots, paulis, partial(has_no_insertion, paulis), measurements.calibration
            )
        except ValueError as error:
            raise ValueError(f"Basis {short_basis_name(letters)}: {error}") from None
