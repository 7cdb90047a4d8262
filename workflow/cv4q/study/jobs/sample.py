"""Draws the PEC instances of one circuit."""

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
    circuit, channels, qpd = noisy_circuit.circuit, noisy_circuit.channels, noisy_circuit.qpd
    layers = [channels[number].paulis for number in circuit.layer_types]
    labels = [sparse_label(pauli) for paulis in layers for pauli in paulis]
    q, p = (table.reshape(-1, 2) for table in (qpd.q, qpd.p))
    has_weights = qpd.gamma < 10.0**MAX_LOG10_WEIGHT
    job.write(
        "instances",
        {
            "instance": ("instance", np.arange(len(k))),
            "site": ("site", np.arange(qpd.num_sites)),
            "term": ("term", [0, 1]),
            "layer": ("site", np.repeat(np.arange(len(layers)), [len(paulis) for paulis in layers])),
            "pauli": ("site", np.array(labels, dtype=str)),
            "k": ("instance site", k),
            "q": ("site term", q),
            "p": ("site term", p),
            "weight": ("instance", qpd.weights(k) if has_weights else np.full(len(k), np.nan)),
        },
        coordinates="layer pauli",
    )
