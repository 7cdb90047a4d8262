"""IBM's kicked Ising circuit on the 127-qubit Eagle lattice, and noise for it. Nothing here uses cv4q."""

import itertools
import json
from functools import cache
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_aer.noise import pauli_error

_ROWS = [(0, 13), (18, 32), (37, 51), (56, 70), (75, 89), (94, 108), (113, 126)]
# Between two rows: the first of four linking qubits, and the first that they join above and below.
_LINKS = [(14, 0, 18), (33, 20, 39), (52, 37, 56), (71, 58, 77), (90, 75, 94), (109, 96, 114)]
# For generators on one qubit, on a gate and on an idle edge: the share of rates that are 0, the
# standard deviation of the others' logarithms, and the mean rate. ibm_strasbourg's are about these.
_SPREADS = {"qubit": (0.3, 1.6, 4.7e-3), "gate": (0.32, 1.25, 1.3e-3), "idle": (0.57, 1.45, 5e-4)}


def eagle_layers():
    """Return the lattice's 144 edges, as three lists of pairs that share no qubit."""
    edges = [(qubit, qubit + 1) for first, last in _ROWS for qubit in range(first, last)]
    for (link, above, below), n in itertools.product(_LINKS, range(4)):
        edges += [(above + 4 * n, link + n), (link + n, below + 4 * n)]
    partners = [{}, {}, {}]
    for a, b in edges:
        one, other = (next(layer for layer in partners if qubit not in layer) for qubit in (a, b))
        # Kőnig's method: swapping two layers along the path from b makes room in the first.
        path, turns = [b], itertools.cycle((one, other))
        while path[-1] in (layer := next(turns)):
            path.append(layer[path[-1]])
        for (u, v), layer in zip(itertools.pairwise(path), itertools.cycle((one, other))):
            del layer[u], layer[v]
        for (u, v), layer in zip(itertools.pairwise([a, *path]), itertools.cycle((one, other))):
            layer[u], layer[v] = v, u
    return [sorted((a, b) for a, b in layer.items() if a < b) for layer in partners]


def used_qubits(layers):
    return sorted({qubit for layer in layers for edge in layer for qubit in edge})


def kicked_ising(layers, steps, theta=np.pi / 4, qubits=127):
    """Each step is RX(θ) on the qubits in use, then RZZ(−π/2) on each layer's edges, made of ECR gates."""
    circuit = QuantumCircuit(qubits)
    for _ in range(steps):
        circuit.rx(theta, used_qubits(layers))
        for layer in layers:
            controls, targets = (list(side) for side in zip(*layer, strict=True))
            circuit.x(controls)
            circuit.h(targets)
            circuit.barrier()
            circuit.ecr(controls, targets)
            circuit.barrier()
            circuit.h(targets)
    return circuit


def uneven_noise(layers, qubits=127, seed=0):
    """Made-up noise, {layer's gates: {sparse label: λ}}, on every qubit in use and every edge.

    The rates are log-normal, and many are 0. On the whole lattice a layer's sum to about 2.7.
    """
    rng, used = np.random.default_rng(seed), used_qubits(layers)
    assert used[-1] < qubits
    edges = sorted(edge for layer in layers for edge in layer)

    def rate(kind):
        zeros, sigma, mean = _SPREADS[kind]
        drawn = mean / (1 - zeros) * rng.lognormal(-(sigma**2) / 2, sigma)
        return round(min(drawn, 0.45), 5) if rng.random() > zeros else 0.0

    noise = {}
    for layer in layers:
        rates = {f"{letter}{qubit}": rate("qubit") for qubit in used for letter in "XYZ"}
        for (a, b), (first, second) in itertools.product(edges, itertools.product("XYZ", repeat=2)):
            rates[f"{first}{a} {second}{b}"] = rate("gate" if (a, b) in layer else "idle")
        noise[", ".join(f"ecr {a} {b}" for a, b in layer)] = rates
    return noise


def _learned(path):
    from qiskit_ibm_runtime import RuntimeDecoder

    return json.loads(Path(path).read_text(), cls=RuntimeDecoder)["data"]


def learned_layers(path):
    """Return the edges of each ECR layer in a NoiseLearner file, as IBM's own decoder reads them."""
    return [
        [
            tuple(layer.qubits[layer.circuit.find_bit(qubit).index] for qubit in gate.qubits)
            for gate in layer.circuit.data
            if gate.name == "ecr"
        ]
        for layer in _learned(path)
    ]


def learned_noise(path):
    """Return a NoiseLearner file's noise, in the form of `uneven_noise`."""
    return {
        ", ".join(f"ecr {a} {b}" for a, b in edges): {
            " ".join(f"{p}{q}" for p, q in zip(label[::-1], layer.qubits, strict=True) if p != "I"): rate
            for label, rate in zip(layer.error.generators.to_labels(), layer.error.rates, strict=True)
        }
        for edges, layer in zip(learned_layers(path), _learned(path), strict=True)
    }


@cache
def _flip(label, chance):
    return pauli_error([(label, chance), ("I" * len(label), 1 - chance)]).to_instruction()


def region_probabilities(layers, steps, noise, k, region):
    """Return the distribution of Z on some qubits, from all that are under `steps` edges away."""
    near, edges = set(region), [edge for layer in layers for edge in layer]
    for _ in range(steps - 1):
        near |= {qubit for edge in edges if near & set(edge) for qubit in edge}
    place = {qubit: index for index, qubit in enumerate(sorted(near))}
    circuit, inserts = QuantumCircuit(len(place)), iter(k)
    for _ in range(steps):
        circuit.rx(np.pi / 4, circuit.qubits)
        for layer, rates in zip(layers, noise.values(), strict=True):
            # The noise acts on the ECR gate, between the gates that make an RZZ of it.
            turn = QuantumCircuit(len(place))
            for a, b in layer:
                for gate, qubit in ((turn.x, a), (turn.h, b)):
                    if qubit in place:
                        gate(place[qubit])
            circuit.compose(turn, inplace=True)
            for (label, rate), inserted in zip(rates.items(), inserts, strict=False):
                inside = {place[int(f[1:])]: f[0] for f in label.split() if int(f[1:]) in place}
                if inside and (chance := abs(inserted + np.expm1(-2 * rate) / 2)):
                    circuit.append(_flip("".join(inside.values())[::-1], chance), list(inside))
            circuit.compose(turn, inplace=True)
            for a, b in layer:
                if a in place and b in place:
                    circuit.rzz(-np.pi / 2, place[a], place[b])
    circuit.save_probabilities([place[qubit] for qubit in region])
    backend = AerSimulator(method="density_matrix", max_parallel_threads=1)
    return backend.run(circuit).result().data()["probabilities"]
