"""The job that draws the PEC instances of one circuit."""

import numpy as np

from cv4q.arrays import Integers
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.paulis.labels import sparse_label
from cv4q.statistics.qpd import MAX_LOG10_WEIGHT
from cv4q.study.jobs.job import Job, log
from cv4q.study.settings import Sampling


def run(job: Job[Sampling]) -> None:
    noisy_circuit = job.settings.noisy_circuit(job.settings.n_trot)
    k = job.settings.instances_of(noisy_circuit, job.settings.n_trot)
    log.info("Drew %d instances of %d sites, with γ = %.6g.", *k.shape, noisy_circuit.qpd.gamma)
    write_instances(job, noisy_circuit, k)


def write_instances(job: Job[Sampling], noisy_circuit: NoisyCircuit, k: Integers) -> None:
    """Write the chosen terms k[instance, site], with each site's layer, Pauli and quasi-probabilities."""
    circuit, channels, qpd = noisy_circuit.circuit, noisy_circuit.channels, noisy_circuit.qpd
    paulis_by_layer = [channels[number].paulis for number in circuit.layer_types]
    labels = [sparse_label(pauli) for paulis in paulis_by_layer for pauli in paulis]
    layer_sizes = [len(paulis) for paulis in paulis_by_layer]
    weights_fit_a_float = qpd.gamma < 10.0**MAX_LOG10_WEIGHT
    job.write(
        "instances",
        {
            "instance": ("instance", np.arange(len(k))),
            "site": ("site", np.arange(qpd.num_sites)),
            "term": ("term", [0, 1]),
            "layer": ("site", np.repeat(np.arange(len(layer_sizes)), layer_sizes)),
            "pauli": ("site", np.array(labels, dtype=str)),
            "k": ("instance site", k),
            "q": ("site term", qpd.q.reshape(-1, 2)),
            "p": ("site term", qpd.p.reshape(-1, 2)),
            "weight": ("instance", qpd.weights(k) if weights_fit_a_float else np.full(len(k), np.nan)),
        },
        coordinates="layer pauli",
    )
