"""Estimates from the PEC results of IBM's `Executor`, or of any runner of samplomatic's randomizations.

An instance is a randomization, with x the mean over its shots. The results keep one sign per noisy box and
not the generators behind it, so a site is a box, and its terms are an even and an odd number of insertions.
A *setting* is one point of the sweep over an item's arguments, and has randomizations of its own.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cv4q.adapters.executor import shots
from cv4q.adapters.executor.bases import ArgumentSweep, Setting, measured_bases
from cv4q.adapters.executor.samplex import read_contents
from cv4q.quantum.estimation.combined_fit import combine_shares
from cv4q.quantum.estimation.round_data import RoundData
from cv4q.quantum.paulis.bases import can_measure
from cv4q.quantum.paulis.labels import Pauli, sparse_label
from cv4q.quantum.paulis.observables import (
    ObservablesLike,
    PauliSum,
    observable_list,
    observable_names,
    pauli_sum,
)
from cv4q.quantum.shots.measurements import Measurements, Shots
from cv4q.quantum.shots.result_chunks import Registers, ResultChunk, Selection
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind, warn
from cv4q.statistics.methods import METHODS_WITHOUT_CIRCUIT
from cv4q.statistics.qpd import QPD
from cv4q.statistics.result import Estimate
from cv4q.statistics.sample import Sample
from cv4q.statistics.sample_diagnostics import check_plausible
from cv4q.statistics.term_means import TermMeans
from cv4q.statistics.user_controls import Controls, CrossFit

if TYPE_CHECKING:
    from qiskit.quantum_info import PauliLindbladMap
    from qiskit_ibm_runtime.quantum_program.quantum_program import SamplexItem

__all__ = ["estimate"]

_MAP_HAS_NO_ERROR = Diagnostic(
    DiagnosticKind.CALIBRATION_WITHOUT_ERROR,
    "A readout map does not say how well it is known, so the error bar leaves out the calibration's error.",
    "Pass the calibration item's result to include it.",
)


def estimate(
    result: Registers,
    item: "SamplexItem",
    observables: ObservablesLike,
    basis: Any = None,
    *,
    register: str | None = None,
    method: str = "cv2",
    calibration: "Registers | PauliLindbladMap | None" = None,
    keep: Selection | None = None,
) -> Estimate:
    """Estimate Pauli observables from one item of a `QuantumProgram`.

    Args:
        result: That item's result, such as `job.result()[0]`.
        item: The `SamplexItem` that was run, such as `program.items[0]`. Its noise maps, `noise_scales`
            and `local_scales` give the QPD.
        observables: One or a list, as for `cv4q.expectation_values`. Qubit i is bit i of the register.
        basis: Leave it out to take the bases that the item records, and Z where it records none. Otherwise
            x, y, z, a letter per bit from bit 0, or a Qiskit `Pauli`, which must agree with the item. To use
            only some settings of a sweep, a dict from their indices to a basis or None, such as
            `{0: None, 1: "x"}`. Each term is taken from the first setting that measures it.
        register: The classical register's name, if the circuit has several.
        method: A method's name, as for `cv4q.estimate`.
        calibration: To correct readout errors, the result of qiskit-mitigation's TREX item, or of an item
            that measures |0…0⟩, twirled, from the same qubits into the same register. Or a
            `PauliLindbladMap` on the circuit's qubits, whose own error is then not in the error bar.
        keep: For post-selection, the shots to keep, [*item.shape, shot]. Or a function from an item's result
            to those, such as `PostSelector.compute_mask`, which then selects the calibration's shots too.
    """
    if not hasattr(item, "samplex"):
        raise ValueError(f"item must be a SamplexItem, such as program.items[0], not {type(item).__name__}.")
    if not isinstance(result, Mapping):
        raise ValueError(f"result must be one item's, such as job.result()[0], not {type(result).__name__}.")
    is_known_name = isinstance(method, str) and method in METHODS_WITHOUT_CIRCUIT
    if not (is_known_name or isinstance(method, Controls | CrossFit)):
        raise ValueError(
            f"method must be one of {', '.join(METHODS_WITHOUT_CIRCUIT)}, or a cv4q.CrossFit. The Executor "
            "keeps a sign per box, not the Paulis that were inserted, so no method that needs those can work."
        )
    given_observables, several = observable_list(observables)
    contents, sweep = read_contents(item.samplex), ArgumentSweep(item)
    chunk, creg = ResultChunk("result", result), shots.chosen_register(item, register)
    twirled = shots.is_twirled(chunk, item, creg)
    try:
        signs = chunk.register("pauli_signs", (*item.shape, len(contents.boxes)))
        bits = shots.read_bits(chunk, creg.name, (*item.shape, "shots", creg.size), twirled=twirled)
    except ValueError as error:
        raise ValueError(f"{error} Is it this item's result?") from None
    kept = chunk.kept_shots(keep, bits.shape[:-1])

    bases = measured_bases(item, sweep, contents, creg.name, basis)
    sums = [pauli_sum(observable, creg.size) for observable in given_observables]
    calibration_shots, diagnostics = None, []
    if calibration is not None and not twirled:
        raise ValueError("A readout calibration holds for twirled measurements, and this item's are not.")
    if hasattr(calibration, "pauli_fidelity"):
        sums = [shots.divide_by_fidelities(observable, calibration, item, creg) for observable in sums]
        diagnostics.append(_MAP_HAS_NO_ERROR)
    elif calibration is not None:
        calibration_shots = shots.calibration_shots(calibration, item, creg, keep)

    samples = []
    for setting, shares in _shares_by_setting(sums, bases).items():
        sample = Sample(_box_qpd(contents.boxes, sweep.arguments(setting)), sweep.rows(signs, setting))
        check_plausible(sample)
        measured = Shots.of(sweep.rows(bits, setting), range(creg.size), sweep.rows(kept, setting))
        measurements = Measurements({bases[setting]: measured}, calibration_shots)
        setting_data = RoundData.from_shots(None, sample, shares, measurements)
        basic_means = [_means_as_ibm_takes_them(means, measured) for means in setting_data.means]
        samples.append(replace(setting_data, basic_means=basic_means))
    combined_fit = combine_shares(samples, method)
    warn(diagnostics + combined_fit.diagnostics, stacklevel=2)
    return combined_fit.for_user(observable_names(given_observables), several=several)


def _means_as_ibm_takes_them(means: TermMeans, measured: Shots) -> TermMeans:
    """Return the means with which the basic estimate equals IBM's own.

    After post-selection, IBM averages the constant over the kept shots too, though that adds to the error. So
    the constant becomes one more term.
    """
    if means.kept is None:
        return means
    kept = measured.totals / measured.totals.mean()
    errors = {source: np.pad(table, [(0, 1), (0, 0)]) for source, table in means.relative_errors.items()}
    return TermMeans(
        np.vstack([means.terms, means.constant * kept]),
        kept=np.vstack([means.kept, kept]),
        relative_errors=errors,
    )


def _box_qpd(boxes: list[tuple[str, str]], arguments: Mapping[str, Any]) -> QPD:
    """Return the QPD with a site for each noisy box, from one setting's noise maps and their scales."""
    excess = np.zeros(len(boxes))  # (γ − 1)/2
    for box, (ref, modifier) in enumerate(boxes):
        rates = np.array(arguments[f"pauli_lindblad_maps.{ref}"].rates)
        for name in (f"noise_scales.{modifier}", f"local_scales.{modifier}"):
            if name in arguments:
                rates = rates * arguments[name]
        if rates.sum() > 0:
            raise ValueError(
                f"The boxes with the noise {ref!r} added that noise instead of cancelling it, so these shots "
                "hold no noiseless value. PEC needs a noise scale of -1. For the values of the noisier "
                "circuit, give the item's result to cv4q.expectation_values."
            )
        # A generator with a positive rate is drawn with its true probability and has no sign.
        excess[box] = np.expm1(-2 * rates[rates < 0].sum()) / 2
    return QPD(np.c_[1 + excess, -excess], groups=[ref for ref, _ in boxes])


def _shares_by_setting(sums: list[PauliSum], bases: dict[Setting, str]) -> dict[Setting, list[PauliSum]]:
    """Give each term to the first setting that measures it, and return each setting's share of each sum.

    Settings with no share are left out.
    """
    shares: dict[Setting, list[dict[Pauli, float]]] = {}
    for number, observable in enumerate(sums):
        for pauli, coefficient in observable.terms():
            settings = [setting for setting, letters in bases.items() if can_measure(letters, pauli)]
            if not settings:
                raise ValueError(
                    f"The term {sparse_label(pauli)} of observable {number} cannot be measured in "
                    f"{' or '.join(dict.fromkeys(bases.values()))}, the bases from bit 0. If "
                    "gates of your own changed a basis, and no ChangeBasis did, pass it as basis."
                )
            share = shares.setdefault(settings[0], [{} for _ in sums])
            share[number][pauli] = coefficient
    return {setting: [PauliSum(terms) for terms in share] for setting, share in shares.items()}
