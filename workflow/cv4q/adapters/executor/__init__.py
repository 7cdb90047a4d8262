"""PEC results of IBM's `Executor`, or of any other runner of samplomatic's randomizations.

An instance is a randomization, with x the mean over its shots. The results keep one sign per noisy box and
not the generators behind it, so a site is a box, and its terms are an even and an odd number of insertions.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from cv4q.adapters.executor import shots
from cv4q.adapters.executor.bases import ArgumentSweep, Setting, Unstated, measured_bases
from cv4q.adapters.executor.samplex import read_contents
from cv4q.quantum.estimation.combined_fit import combine_shares
from cv4q.quantum.estimation.round_data import RoundData
from cv4q.quantum.paulis.bases import measures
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
from cv4q.statistics.controls import Controls
from cv4q.statistics.crossfit import CrossFit
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind, warn
from cv4q.statistics.fits import Fit
from cv4q.statistics.methods import NAMED_METHODS
from cv4q.statistics.qpd import QPD
from cv4q.statistics.result import Estimate
from cv4q.statistics.sample import Sample
from cv4q.statistics.sample_diagnostics import check_plausible
from cv4q.statistics.term_means import TermMeans, fit_with_whole_weight

if TYPE_CHECKING:
    from qiskit.quantum_info import PauliLindbladMap
    from qiskit_ibm_runtime.quantum_program.quantum_program import SamplexItem

__all__ = ["estimate"]

_AS_RECORDED = Unstated("z")
_MAP_HAS_NO_ERROR = Diagnostic(
    DiagnosticKind.CALIBRATION_WITHOUT_ERROR,
    "A readout map does not say how well it is known, so the error bar leaves out the calibration's error.",
    "Pass the calibration item's result to include it.",
)


def estimate(
    result: Registers,
    item: "SamplexItem",
    observables: ObservablesLike,
    basis: Any = _AS_RECORDED,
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
    if not isinstance(method, Controls | CrossFit) and method not in NAMED_METHODS:
        raise ValueError(
            f"method must be one of {', '.join(NAMED_METHODS)}, or a cv4q.CrossFit. The Executor keeps a "
            "sign per box, not the Paulis that were inserted, so no method that needs those can work."
        )
    listed, several = observable_list(observables)
    contents, sweep = read_contents(item.samplex), ArgumentSweep(item)
    chunk, creg = ResultChunk("result", result), shots.chosen_register(item, register)
    twirled = shots.is_twirled(chunk, item, creg)
    try:
        signs = chunk.register("pauli_signs", (*item.shape, len(contents.boxes)))
        bits = shots.untwirled(chunk, creg.name, (*item.shape, "shots", creg.size), twirled=twirled)
    except ValueError as error:
        raise ValueError(f"{error} Is it this item's result?") from None
    kept = chunk.kept(keep, bits.shape[:-1])

    bases = measured_bases(item, sweep, contents, creg.name, basis)
    sums, zeros, diagnostics = [pauli_sum(observable, creg.size) for observable in listed], None, []
    if calibration is not None and not twirled:
        raise ValueError("A readout calibration holds for twirled measurements, and this item's are not.")
    if hasattr(calibration, "pauli_fidelity"):
        sums = [shots.rescaled(observable, calibration, item, creg) for observable in sums]
        diagnostics.append(_MAP_HAS_NO_ERROR)
    elif calibration is not None:
        zeros = shots.calibration_shots(calibration, item, creg, keep)

    evidence = []  # each setting has randomizations of its own
    for setting, shares in _shared_out(sums, bases).items():
        sample = Sample(_qpd(contents.boxes, sweep.arguments(setting)), sweep.rows(signs, setting))
        check_plausible(sample)
        measured = Shots.of(sweep.rows(bits, setting), range(creg.size), sweep.rows(kept, setting))
        measurements = Measurements({bases[setting]: measured}, zeros)
        evidence.append(_WithIBMsBaseline.from_shots(None, sample, shares, measurements))
    combined_fit = combine_shares(evidence, method)
    warn(diagnostics + combined_fit.diagnostics, stacklevel=2)
    return combined_fit.for_user(observable_names(listed), several=several)


class _WithIBMsBaseline(RoundData):
    """IBM's mean is over the kept shots for the constant term too, though that adds to the error."""

    @cached_property
    def basic_fits(self) -> list[Fit]:
        return fit_with_whole_weight("basic", self.sample, list(map(self._constant_as_term, self.means)))

    def _constant_as_term(self, means: TermMeans) -> TermMeans:
        if means.kept is None:
            return means
        (measured,) = self.measurements[0].by_basis.values()
        kept = measured.totals / measured.totals.mean()
        return TermMeans(
            np.vstack([means.terms, means.constant * kept]),
            kept=np.vstack([means.kept, kept]),
            relative_errors={name: np.pad(e, [(0, 1), (0, 0)]) for name, e in means.relative_errors.items()},
        )


def _qpd(boxes: list[tuple[str, str]], arguments: Mapping[str, Any]) -> QPD:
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


def _shared_out(sums: list[PauliSum], bases: dict[Setting, str]) -> dict[Setting, list[PauliSum]]:
    """Each setting's share of each observable. Settings with no share are left out."""
    shares: dict[Setting, list[dict[Pauli, float]]] = {}
    for number, observable in enumerate(sums):
        for pauli, coefficient in observable.terms():
            able = [s for s, letters in bases.items() if measures(letters, pauli)]
            if not able:
                raise ValueError(
                    f"The term {sparse_label(pauli)} of observable {number} cannot be measured in "
                    f"{' or '.join(dict.fromkeys(bases.values()))}, the bases from bit 0. If "
                    "gates of your own changed a basis, and no ChangeBasis did, pass it as basis."
                )
            shares.setdefault(able[0], [{} for _ in sums])[number][pauli] = coefficient
    return {setting: [PauliSum(terms) for terms in share] for setting, share in shares.items()}
