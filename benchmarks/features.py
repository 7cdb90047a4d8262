"""The seconds that each feature takes on one core, for a small input and a large one.

Both are Ising chains of four steps under uniform noise. Simulating the shots is not counted, except in
`learn_noise` and `Estimator.run`. Two last tables time the surrogate on two cores, and a batch's PUBs beside
samplomatic.
"""

import os
import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
from qiskit.quantum_info import PauliLindbladMap, SparsePauliOp
from samplomatic import build
from samplomatic.transpiler import generate_boxing_pass_manager

import cv4q
from benchmarks import release_worker
from benchmarks.cases import wide_lattice
from benchmarks.measuring import print_table, timed
from support.wide_cases import kicked_ising

NOISE = cv4q.Noise.uniform(2e-4, 3e-4)


class Size(NamedTuple):
    qubits: int
    instances: int
    precision: float  # of each qubit's Z


def on_cores(cores):
    return mock.patch.dict(os.environ, OMP_NUM_THREADS=str(cores))


def feature_seconds(size, steps):
    """Yield each feature's name and its time. Each starts from a new PEC, and so from no cached work."""
    circuit = cv4q.ising(size.qubits, steps, h=0.7, J=0.9, dt=0.4)
    each_z = [SparsePauliOp.from_sparse_list([("Z", [q], 1)], size.qubits) for q in range(size.qubits)]
    pubs = [(circuit, each_z, None, size.precision)]
    new_pec, new_device = partial(cv4q.PEC, circuit, NOISE), partial(cv4q.Simulator, NOISE, 0.01, seed=1)

    yield "PEC", timed(new_pec)[0]
    for name, gains in (("", None), (" with gains", (1, 2))):
        plan = partial(cv4q.plan, new_pec(), each_z, size.precision, readout=0.01, gains=gains)
        yield f"plan{name}", timed(plan)[0]
        seconds, batch = timed(partial(cv4q.Batch, new_pec(), each_z, size.instances, 32, 1, gains=gains))
        yield (
            f"Batch{name}, and its PUBs",
            seconds + sum(timed(partial(batch.sampler_pubs, job))[0] for job in batch.jobs),
        )
        rehearsal = batch.simulate(readout=0.01, seed=2)
        yield f"Batch.estimate{name}", timed(partial(batch.estimate, rehearsal))[0]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "batch.nc")
        yield "Batch.save and load", timed(lambda: batch.save(path) or cv4q.Batch.load(path))[0]
    values = np.tile([0.5, 0.3], (size.qubits, 1))
    yield "extrapolate", timed(partial(cv4q.extrapolate, new_pec(), each_z, (1, 2), values, 0.01))[0]
    yield "learn_noise", timed(partial(cv4q.learn_noise, new_device(), circuit, seed=1))[0]
    yield "Estimator.plan", timed(partial(cv4q.Estimator(new_device(), seed=1).plan, pubs))[0]
    yield "Estimator.run", timed(lambda: cv4q.Estimator(new_device(), seed=1).run(pubs).result())[0]


def two_core_rows(lattice, steps, terms):
    circuit, observables = kicked_ising(lattice.layers, steps, 0.6), [f"Z{q}" for q in lattice.qubits[::4]]
    values = np.tile([0.2, 0.08], (len(observables), 1))
    k = cv4q.PEC(circuit, lattice.noise).qpd.sample(200, 1)
    bits = np.random.default_rng(1).random((200, 32, circuit.num_qubits)) < 0.3
    calls = {
        "extrapolate": lambda pec: cv4q.extrapolate(pec, observables, (1, 2), values, 0.003, terms=terms),
        "PEC.estimate": lambda pec: pec.estimate(k, {"z": bits}, observables, terms=terms),
    }
    for name, call in calls.items():
        runs = []
        for cores in (1, 2):
            with on_cores(cores):
                runs.append(timed(partial(call, cv4q.PEC(circuit, lattice.noise))))
        (one, alone), (two, shared) = runs
        if not np.array_equal([alone.value, alone.stderr], [shared.value, shared.stderr]):
            raise RuntimeError(f"{name} gives another result on two cores.")
        yield {"call": name, "one core": f"{one:.1f}", "two": f"{two:.1f}", "ratio": f"{one / two:.2f}"}


def samplomatic_seconds(lattice, steps, circuits):
    """Return its times to box and build the circuit, and to draw the angles of PEC's twirled instances."""
    circuit = kicked_ising(lattice.layers, steps)
    circuit.measure_all()
    boxing = generate_boxing_pass_manager(
        inject_noise_targets="gates", inject_noise_strategy="uniform_modification"
    )
    building_seconds, (_, samplex) = timed(lambda: build(boxing.run(circuit)))
    generators = lattice.pec(1).qpd.num_sites // len(lattice.layers)
    inputs = samplex.inputs()
    for specification in inputs.get_specs("pauli_lindblad_maps"):
        width = specification.num_qubits
        terms = [("XZ", [n % width, (n + 1) % width], 0.0016) for n in range(generators)]
        inputs[specification.name] = PauliLindbladMap.from_sparse_list(terms, width)
    for specification in inputs.get_specs("noise_scales"):
        inputs[specification.name] = -1.0
    return building_seconds, timed(lambda: samplex.sample(inputs, circuits, rng=1, max_workers=1))[0]


def main(tiny):
    sizes = [Size(2, 40, 0.3)] if tiny else [Size(10, 1000, 0.02), Size(100, 10_000, 0.01)]
    with on_cores(1):
        if not tiny:
            dict(feature_seconds(Size(2, 40, 0.3), 1))  # loads the kernels
        columns = [dict(feature_seconds(size, 1 if tiny else 4)) for size in sizes]
    print_table(
        {"feature": name}
        | {
            f"{size.qubits} qubits": f"{column[name]:.2f}"
            for size, column in zip(sizes, columns, strict=True)
        }
        for name in columns[0]
    )
    lattice = wide_lattice(tiny)
    print_table(two_core_rows(lattice, *((2, 2048) if tiny else (9, 65_536))))
    ours = release_worker.batch_and_pubs(tiny)
    building, sampling = samplomatic_seconds(lattice, *((1, 48) if tiny else (12, 2500)))
    print_table(
        [{"cv4q": f"{ours:.2f}", "samplomatic: building": f"{building:.2f}", "sampling": f"{sampling:.2f}"}]
    )
