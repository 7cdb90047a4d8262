"""Padding is dropped, decoupling is refused, and the user's own waits stay and are warned of."""

import io

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm3, qpy, transpile
from qiskit.circuit.library import RZGate, XGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap, PassManager
from qiskit.transpiler.passes import ALAPScheduleAnalysis, ASAPScheduleAnalysis, PadDynamicalDecoupling
from qiskit_ibm_runtime import SamplerV2

import cv4q

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
BACKEND = GenericBackendV2(7, ["cz", "rz", "sx", "x"], coupling_map=CouplingMap.from_line(7), seed=1)
NOISE = cv4q.Noise.uniform(0, 0.001)
XX = [XGate(), XGate()]
XY4 = [XGate(), RZGate(np.pi), XGate(), XGate(), RZGate(np.pi), XGate()]


def chain(wait=0, measured=True, **options):
    circuit = QuantumCircuit(5, 5)
    circuit.ry(0.4, range(5))
    for qubit in range(4):
        circuit.cx(qubit, qubit + 1)
        if wait and qubit == 1:
            circuit.delay(wait, 2)
    circuit.cx(0, 1)
    if measured:
        circuit.measure(range(5), range(5))
    return transpile(circuit, BACKEND, initial_layout=range(5), optimization_level=1, **options)


def decoupled(circuit, analysis=ALAPScheduleAnalysis, pulses=XX):
    padding = PadDynamicalDecoupling(target=BACKEND.target, dd_sequence=pulses)
    return PassManager([analysis(target=BACKEND.target), padding]).run(circuit)


def through_qpy(circuit):
    qpy.dump(circuit, file := io.BytesIO())
    return qpy.load(io.BytesIO(file.getvalue()))[0]


def lengths(circuit):
    """Of an instance on each route to a device, in dt."""
    pec = cv4q.PEC(circuit, NOISE, pack=True)
    batch = cv4q.Batch(pec, "Z4", 4, 1, seed=1)
    made = batch.circuits()[0], batch.executor_program().items[0].circuit, pec.circuits(0 * batch.k)[0]
    return np.array([instance.estimate_duration(BACKEND.target, "dt") for instance in made])


@pytest.mark.parametrize("saved", [lambda circuit: circuit, through_qpy], ids=["object", "file"])
@pytest.mark.parametrize("measured", [False, True])
@pytest.mark.parametrize("method", ["alap", "asap"])
def test_padding_makes_no_instance_longer(method, measured, saved):
    scheduled = saved(chain(measured=measured, scheduling_method=method))
    assert scheduled.count_ops()["delay"] > 5
    np.testing.assert_allclose(lengths(scheduled), lengths(chain(measured=measured)), rtol=0.02)


@pytest.mark.parametrize("method", [None, "alap", "asap"])
def test_the_users_own_wait_stays_and_is_warned_of(method, tmp_path):
    circuit, told = chain(160_000, scheduling_method=method), "1 delay, such as 1[56].... dt.*does not cancel"
    with pytest.warns(cv4q.ReliabilityWarning, match=told):
        np.testing.assert_allclose(lengths(circuit) - lengths(chain()), 160_000, rtol=0.05)
    with pytest.warns(cv4q.ReliabilityWarning, match=told):
        cv4q.Batch.boxes(circuit)
    with pytest.warns(cv4q.ReliabilityWarning, match=told):
        cv4q.Batch(cv4q.PEC(circuit, NOISE, pack=True), "Z4", 40, 2, calibration=0, checks=0).save(
            tmp_path / "b.nc"
        )
    with pytest.warns(cv4q.ReliabilityWarning) as caught:
        cv4q.Batch.load(tmp_path / "b.nc").estimate(np.zeros((40, 2, 1), bool), "basic")
    assert any("1 delay" in str(warning.message) for warning in caught)


def test_a_wait_of_all_qubits_is_not_taken_for_padding():
    circuit = chain(measured=False)
    circuit.delay(800)
    with pytest.warns(cv4q.ReliabilityWarning, match="5 delays"):
        (instance,) = cv4q.PEC(circuit, [{}] * 4, pack=True).circuits(np.zeros((1, 0)))
    assert instance.count_ops()["delay"] == 7


@pytest.mark.parametrize("pulses", [XX, XY4], ids=["XX", "XY4"])
@pytest.mark.parametrize("analysis", [ALAPScheduleAnalysis, ASAPScheduleAnalysis])
def test_decoupling_is_refused_before_anything_is_paid_for(analysis, pulses):
    circuit = decoupled(chain(), analysis, pulses)
    pec = cv4q.PEC(circuit, NOISE, pack=True)
    for call in (lambda: cv4q.Batch.boxes(circuit), lambda: cv4q.Batch(pec, "Z4")):
        with pytest.raises(
            ValueError, match=r"Qubit \d has dynamical decoupling.*before the decoupling pass"
        ):
            call()
    with pytest.warns(cv4q.ReliabilityWarning, match="delays"):
        pec.circuits(pec.qpd.sample(1))


def test_a_sampler_that_would_decouple_is_refused(tmp_path):
    sampler = SamplerV2(BACKEND, options={"dynamical_decoupling": {"enable": True}})
    with pytest.raises(ValueError, match="sampler would add dynamical decoupling"):
        cv4q.Batch(cv4q.PEC(chain(), NOISE, pack=True), "Z4", 4, 1).submit(sampler, tmp_path / "batch.nc")


def test_pulses_after_the_last_measurement_are_dropped():
    ladder = QuantumCircuit(4, 4)
    ladder.sx(0), ladder.cz([0, 1, 2], [1, 2, 3]), ladder.measure(range(4), range(4))
    plain = transpile(ladder, BACKEND, initial_layout=range(4), optimization_level=1)
    circuit = decoupled(plain, ASAPScheduleAnalysis)
    assert circuit.count_ops()["x"] >= 4
    made = [
        cv4q.Batch(cv4q.PEC(c, NOISE, pack=True), "Z0 Z3", 4, seed=1).circuits()[0] for c in (plain, circuit)
    ]
    assert made[0].count_ops() == made[1].count_ops()


@pytest.mark.parametrize("names", ["x", "x measure x", "x x h", "x x cz"])
def test_gates_after_a_measurement_that_change_the_state_are_refused(names):
    circuit = QuantumCircuit(2, 1)
    circuit.measure(0, 0)
    for name in names.split():
        getattr(circuit, name)(*{"measure": (0, 0), "cz": (1, 0)}.get(name, (0,)))
    with pytest.raises(ValueError, match=r"Mid-circuit.*instruction 0 .* is followed by instruction 1"):
        cv4q.PEC(circuit, NOISE)


def test_a_stretch_is_exported_and_gets_no_warning(tmp_path):
    circuit = QuantumCircuit(3)
    circuit.h(0), circuit.barrier(), circuit.cx(0, 1), circuit.delay(circuit.add_stretch("gap"), 2)
    circuit.barrier(), circuit.cx(1, 2)
    pec = cv4q.PEC(circuit, NOISE)
    cv4q.Batch(pec, "Z0 Z2", 4).save(tmp_path / "batch.nc")
    for instance in (
        cv4q.Batch.load(tmp_path / "batch.nc").circuits()[0],
        pec.circuits(pec.qpd.sample(1))[0],
    ):
        assert "stretch gap;" in (text := qasm3.dumps(instance)) and "delay[gap] q[2];" in text
