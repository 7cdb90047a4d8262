"""Reads PEC instances that were drawn with Qiskit's `PauliLindbladMap.parity_sample_with_history`.

A layer's history says which of its generators were applied in each instance. The histories of all layers side
by side are the `k` of `cv4q.estimate`, in which each generator of each layer is a site.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import pdtrc

from cv4q.arrays import Floats, Integers, real_array
from cv4q.quantum.noise.model import flip_chance
from cv4q.statistics.qpd import QPD

if TYPE_CHECKING:
    from qiskit.quantum_info import PauliLindbladMap, QubitSparsePauliList

__all__ = ["read"]

_FALSE_ALARM = 1e-9  # the probability with which a statistical check refuses sound samples

# What `parity_sample_with_history` returns (the history is its third output), or the history alone.
Sampled = tuple[ArrayLike, "QubitSparsePauliList", ArrayLike, ArrayLike] | ArrayLike


def read(
    maps: Sequence["PauliLindbladMap"], samples: Sequence[Sampled], *, scale: float = 1.0
) -> tuple[QPD, Integers]:
    """Return the QPD and k[instance, site]. Sites run through the layers, and within one in its map's order.

    Args:
        maps: The `PauliLindbladMap` that each noisy layer was sampled from; a layer that occurs twice is
            listed twice. These are the inverses of the noise, or the noise itself if `scale` is negative.
        samples: What `parity_sample_with_history` returned for each layer, or just its third output. The
            whole output is safer, because its signs and Paulis are checked against the map.
        scale: The `scale` that was passed to `parity_sample_with_history`.

    >>> from qiskit.quantum_info import PauliLindbladMap
    >>> inverse = PauliLindbladMap.from_list([("IX", 0.01), ("ZZ", 0.02)]).inverse()
    >>> samples = [inverse.parity_sample_with_history(100, seed) for seed in (1, 2, 3)]
    >>> qpd, k = read([inverse] * 3, samples)
    >>> qpd, k.shape
    (QPD(sites=6, gamma=1.19722, mean_weight=1), (100, 6))
    """
    for name, value in (("maps", maps), ("samples", samples)):
        if not isinstance(value, list | tuple | np.ndarray) or not len(value):
            raise ValueError(f"{name} must be a list with an entry for each noisy layer of the circuit.")
    if len(maps) != len(samples):
        raise ValueError(
            f"There are {len(maps)} maps but {len(samples)} samples. Each occurrence of a layer needs both."
        )
    scale = float(real_array(scale, "scale", ()))
    rates = [_scaled_rates(layer, scale, number) for number, layer in enumerate(maps)]
    histories = [
        _checked_history(layer, rates[number], samples[number], number) for number, layer in enumerate(maps)
    ]
    for number, history in enumerate(histories):
        if len(history) != len(histories[0]):
            raise ValueError(
                f"samples[layer {number}] has {len(history)} instances, but layer 0 has {len(histories[0])}."
            )
    _check_independent(histories, rates)

    coefficients = flip_chance(np.concatenate(rates))  # negative where the rate is, as in an inverse
    supports = [tuple(sorted(qubits)) for layer in maps for _, qubits, _ in layer.to_sparse_list()]
    return QPD(np.c_[1 - coefficients, coefficients], groups=supports), np.hstack(histories).view(np.int8)


def _scaled_rates(layer: "PauliLindbladMap", scale: float, number: int) -> Floats:
    """Return the rates from which layer `number` was sampled, and refuse them unless they invert noise."""
    if not hasattr(layer, "get_qubit_sparse_pauli_list_copy"):
        raise ValueError(f"maps[layer {number}] must be a PauliLindbladMap, not {type(layer).__name__}.")
    rates = scale * real_array(layer.rates, f"maps[layer {number}].rates", ("generator",))
    # The sum decides, because a fitted model may hold a few small rates of the other sign.
    if rates.sum() > 0:
        raise ValueError(
            f"maps[layer {number}] at scale {scale:g} has positive rates: it adds noise, where PEC samples "
            "the inverse. Pass the maps and the scale that you sampled with: noise.inverse(), or the noise "
            "with scale=-1."
        )
    return rates


def _checked_history(layer: "PauliLindbladMap", rates: Floats, sample: Any, number: int) -> np.ndarray:
    """Return the history of layer `number`, as booleans [instance, generator]."""
    where = f"samples[layer {number}]"
    has_paulis = isinstance(sample, list | tuple) and len(sample) > 1 and hasattr(sample[1], "to_dense_array")
    if has_paulis and len(sample) != 4:
        raise ValueError(
            f"{where} has signs and Paulis but no history. Sample with parity_sample_with_history, or "
            "pass the weights to cv4q.estimate_from_weights."
        )
    table = real_array(sample[2] if has_paulis else sample, where, ("instance", "generator"))
    if table.shape[1:] != rates.shape:
        raise ValueError(
            f"{where} has shape {table.shape}, but it must be [instance, generator] with the "
            f"{len(rates)} generators of maps[layer {number}]."
        )
    history = table.astype(bool)
    _refuse_entries(history & (table != 1), where, "is neither true nor false")
    _refuse_entries(history & (rates == 0), where, "is true, but that generator's rate is 0")
    expected_draws = len(history) * _draw_probabilities(rates).sum()
    if has_paulis:
        _check_signs_and_paulis(layer, rates, history, sample[0], sample[1], number)
    elif not history.any() and expected_draws > -np.log(_FALSE_ALARM):
        raise ValueError(
            f"{where} is all false, which its rates rule out. The history is the third output of "
            "parity_sample_with_history, not the fourth."
        )
    return history


def _refuse_entries(is_wrong: np.ndarray, where: str, reason: str) -> None:
    """Refuse a history if `is_wrong[instance, generator]` holds anywhere, and name the first such entry."""
    if is_wrong.any():
        instance, generator = np.argwhere(is_wrong)[0]
        raise ValueError(f"{where}[instance {instance}, generator {generator}] {reason}.")


def _check_signs_and_paulis(
    layer: "PauliLindbladMap",
    rates: Floats,
    history: np.ndarray,
    signs: ArrayLike,
    paulis: "QubitSparsePauliList",
    number: int,
) -> None:
    """Check that the map and the history give the signs and Paulis that went into the circuits."""
    generators = layer.get_qubit_sparse_pauli_list_copy().to_dense_array()
    drawn_paulis = paulis.to_dense_array()
    products = np.zeros((len(history), layer.num_qubits), dtype=generators.dtype)
    if drawn_paulis.shape != products.shape or np.shape(signs) != (len(history),):
        raise ValueError(
            f"samples[layer {number}] needs {len(history)} signs and as many Paulis on "
            f"{layer.num_qubits} qubits, to match its history and its map."
        )
    instances, applied = np.nonzero(history)
    np.bitwise_xor.at(products, instances, generators[applied])  # in Qiskit's encoding, XOR multiplies Paulis
    wrong_paulis = np.flatnonzero((products != drawn_paulis).any(axis=1))
    if len(wrong_paulis):
        raise ValueError(
            f"The Pauli of samples[layer {number}], instance {wrong_paulis[0]}, is not the product of the "
            f"generators that its history names in maps[layer {number}]. Is that another layer's map, or a "
            "simplified one?"
        )
    wrong_signs = np.flatnonzero(np.logical_xor.reduce(history[:, rates < 0], axis=1) != signs)
    if len(wrong_signs):
        raise ValueError(
            f"The sign of samples[layer {number}], instance {wrong_signs[0]}, does not follow from its "
            f"history and the rates of maps[layer {number}]. Was it sampled from the noise instead of its "
            "inverse?"
        )


def _check_independent(histories: list[np.ndarray], rates: list[Floats]) -> None:
    """Refuse layers that share a seed: they apply generators at the same positions of the random stream."""
    # Qiskit spends no random number on a generator whose rate is 0. Without those generators, an entry's
    # index in the flattened history is its position in the stream.
    histories = [history[:, layer_rates != 0] for history, layer_rates in zip(histories, rates, strict=True)]
    probabilities = [_draw_probabilities(layer_rates[layer_rates != 0]) for layer_rates in rates]
    hits_by_layer = [np.flatnonzero(history) for history in histories]
    hit_positions = np.concatenate(hits_by_layer)
    hit_layers = np.repeat(np.arange(len(histories)), [len(hits) for hits in hits_by_layer])
    for later, history in enumerate(histories):
        is_comparable = (hit_layers < later) & (hit_positions < history.size)
        if not is_comparable.any():
            continue
        layers, positions = hit_layers[is_comparable], hit_positions[is_comparable]
        # For each earlier layer: how many of its hits this layer has too, and how many it would by chance.
        shared = np.bincount(layers, history.ravel()[positions])
        expected = np.bincount(layers, probabilities[later][positions % history.shape[1]])
        p_values = np.where(shared > 0, pdtrc(shared - 1, expected), 1.0)  # the Poisson tail
        suspects = np.flatnonzero(p_values < _FALSE_ALARM / len(histories) ** 2)
        if len(suspects):
            earlier = suspects[0]
            raise ValueError(
                f"Layers {earlier} and {later} were not sampled independently: {shared[earlier]:.0f} of "
                f"their draws coincide, where {expected[earlier]:.2g} would by chance. That biases every "
                "estimator. Give each occurrence of a layer its own seed."
            )


def _draw_probabilities(rates: Floats) -> Floats:
    """Return the probability that each generator is applied."""
    return flip_chance(np.abs(rates))
