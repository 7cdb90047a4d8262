"""The simulated device that a study's circuits run on."""

from functools import partial

from cv4q.quantum.lowering import lower
from cv4q.quantum.native.exact import exact_distribution
from cv4q.quantum.outcomes import empty_outcomes
from cv4q.quantum.paulis import basis_letters
from cv4q.statistics.validation import Floats, Integers
from cv4q.study.settings import Settings, decode_circuit, decode_noise


class Device:
    """One circuit, measured in one basis, on the engine that the settings name."""

    def __init__(self, settings: Settings, n_trot: int, basis: str) -> None:
        circuit = decode_circuit(settings["circuit"], n_trot)
        inserted, errors = decode_noise(settings["noise"]), decode_noise(settings["simulated_noise"])
        self._shots, self._letters = settings["shots"], basis_letters(basis, circuit.qubits)
        self._program = program = lower(circuit)
        if settings["engine"] == "aer":
            from cv4q.quantum.aer import run_on_aer

            self._run = partial(run_on_aer, circuit, inserted, errors, self._letters)
        else:
            from cv4q.quantum.native.engine import Simulator

            self._run = partial(
                Simulator(program, program.sites(inserted), program.sites(errors), self._letters).run
            )

    def run(self, k: Integers, seed: int, threads: int) -> Integers:
        """[instance, site] → outcome[instance, shot]."""
        outcomes = empty_outcomes(len(k), self._shots, len(self._letters))
        self._run(k, outcomes, seed, threads, lambda shots: None)
        return outcomes

    def noiseless(self) -> tuple[Integers, Floats]:
        """The outcomes that can occur without noise, in order, and their exact probabilities."""
        outcomes, probabilities = exact_distribution(self._program, self._letters)
        order = outcomes.argsort()
        return outcomes[order], probabilities[order]
