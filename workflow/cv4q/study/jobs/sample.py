"""The job that draws the instances of one circuit: PEC's, or those that amplify the noise by some gains."""

import numpy as np

from cv4q.arrays import Floats, Integers
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.paulis.labels import sparse_label
from cv4q.statistics.qpd import MAX_LOG10_WEIGHT
from cv4q.study.jobs.job import Job, log
from cv4q.study.settings import Sampling


def run(job: Job[Sampling]) -> None:
    noisy_circuit = job.settings.noisy_circuit(job.settings.n_trot)
    k = job.settings.instances_of(noisy_circuit, job.settings.n_trot)
    log.info("Drew %d instances of %d sites, with γ = %.6g.", *k.shape, noisy_circuit.qpd.gamma)
    gains = job.settings.gains_at(job.settings.n_trot)
    write_instances(job, noisy_circuit, k, np.take(gains.values, gains.numbers(len(k))) if gains else None)


def write_instances(
    job: Job[Sampling], noisy_circuit: NoisyCircuit, k: Integers, gains: Floats | None
) -> None:
    """Write the chosen terms k[instance, site], with each site's layer and Pauli.

    With them go each instance's gain, `gains[instance]`, or else PEC's quasi-probabilities and weights.
    """
    circuit, channels, qpd = noisy_circuit.circuit, noisy_circuit.channels, noisy_circuit.qpd
    paulis_by_layer = [channels[number].paulis for number in circuit.layer_types]
    labels = [sparse_label(pauli) for paulis in paulis_by_layer for pauli in paulis]
    layer_sizes = [len(paulis) for paulis in paulis_by_layer]
    if gains is None:
        weights_fit_a_float = qpd.gamma < 10.0**MAX_LOG10_WEIGHT
        how_drawn = {
            "q": ("site term", qpd.q.reshape(-1, 2)),
            "p": ("site term", qpd.p.reshape(-1, 2)),
            "weight": ("instance", qpd.weights(k) if weights_fit_a_float else np.full(len(k), np.nan)),
        }
    else:
        how_drawn = {"gain": ("instance", gains)}
    job.write(
        "instances",
        {
            "instance": ("instance", np.arange(len(k))),
            "site": ("site", np.arange(qpd.num_sites)),
            "term": ("term", [0, 1]),
            "layer": ("site", np.repeat(np.arange(len(layer_sizes)), layer_sizes)),
            "pauli": ("site", np.array(labels, dtype=str)),
            "k": ("instance site", k),
            **how_drawn,
        },
        coordinates="layer pauli",
    )
