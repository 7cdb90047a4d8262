from types import SimpleNamespace

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.quantum_info import Operator, Pauli, PauliLindbladMap, SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Executor, QuantumProgram
from qiskit_mitigation.pec import PEC
from qiskit_mitigation.utils.expectation_values import executor_expectation_values
from samplomatic import ChangeBasis, InjectNoise, Tag, Twirl, build

import cv4q
from cv4q.adapters import executor
from support.repeated_runs import assert_calibrated

NOISE = {
    "a": PauliLindbladMap.from_list([("IX", 0.05), ("YI", 0.03), ("ZZ", 0.02)]),
    "b": PauliLindbladMap.from_list([("XI", 0.02), ("IZ", 0.01)]),
}
LAYERS = "aba"
Z_TERMS = [SparsePauliOp("IZ"), SparsePauliOp(["ZI", "ZZ"], [1.0, -0.5])]
MIXED = SparsePauliOp(["IZ", "ZZ", "XX", "II"], [1.0, 0.5, -2.0, 0.25])
Z_BASIS, X_BASIS = [1, 1], [2, 2]


def add_layer(circuit, number):
    circuit.ry(0.3 + 0.1 * number, 0)
    circuit.rx(0.2, 1)
    (circuit.cx if LAYERS[number] == "a" else circuit.cz)(0, 1)


def exact(observable):
    circuit = QuantumCircuit(2)
    for number in range(len(LAYERS)):
        add_layer(circuit, number)
    return Statevector(circuit).expectation_value(observable).real


def boxed_circuit(registers=("meas",)):
    circuit = QuantumCircuit(2)
    for name in registers:
        circuit.add_register(ClassicalRegister(2 // len(registers), name))
    for number, ref in enumerate(LAYERS):
        with circuit.box([Twirl(), InjectNoise(ref, f"box{number}"), Tag(ref)]):
            add_layer(circuit, number)
    with circuit.box([Twirl(), ChangeBasis(ref="out")]):
        circuit.measure([0, 1], [0, 1])
    return circuit


def program_for(shape, boxed, changes=None):
    template, samplex = build(boxed)
    arguments = {f"noise_scales.box{number}": -1.0 for number in range(len(LAYERS))}
    arguments |= {"pauli_lindblad_maps": NOISE, "basis_changes.out": Z_BASIS, **(changes or {})}
    program = QuantumProgram(shots=32)
    program.append_samplex_item(template, samplex=samplex, samplex_arguments=arguments, shape=shape)
    return program


def run(shape, changes=None, registers=("meas",)):
    boxed = boxed_circuit(registers)
    program = program_for(shape, boxed, changes)
    runner = Executor(AerSimulator(method="density_matrix", max_parallel_threads=1))
    runner.options.simulator.seed_simulator = 7
    runner.options.simulator.layer_noise_model = [(boxed[0], NOISE["a"]), (boxed[1], NOISE["b"])]
    runner.options.simulator.warn_absent = False
    return runner.run(program).result()[0], program.items[0]


@pytest.fixture(scope="module")
def plain():
    return run((150,))


@pytest.fixture(scope="module")
def two_bases():
    return run((3, 70, 2), {"basis_changes.out": [Z_BASIS, X_BASIS]})


def simulate(item, setting, randomizations, rng):
    """What the Executor returns, from the density matrices of all randomizations at once, which is faster."""
    result = dict(item.samplex.sample(item.samplex_arguments[setting], randomizations, rng))
    angles = dict(zip(item.circuit.parameters, result.pop("parameter_values").T, strict=True))
    rho = np.diag([1, 0, 0, 0j])
    for gate in item.circuit:
        qubits = [item.circuit.find_bit(qubit).index for qubit in gate.qubits]
        if gate.name == "rz":
            z = np.diag(Pauli("ZI" if qubits[0] else "IZ").to_matrix())
            rho = rho * np.exp(-0.5j * angles[gate.params[0]][:, None, None] * (z[:, None] - z))
        elif gate.is_standard_gate():
            matrix = Operator(np.eye(4)).compose(gate.operation, qubits).data
            rho = np.einsum("ij,...jk,lk->...il", matrix, rho, matrix.conj(), optimize=True)
        elif gate.name == "barrier" and gate.label[0] == "R" and int(gate.label[1]) < len(LAYERS):
            noise = NOISE[LAYERS[int(gate.label[1])]]
            for pauli, rate in zip(noise.generators().to_pauli_list(), noise.rates, strict=True):
                rho = rho + np.expm1(-2 * rate) / 2 * (rho - pauli.to_matrix() @ rho @ pauli.to_matrix())
    edges = np.einsum("nii->ni", rho).real.cumsum(axis=1)[:, None, :3]
    outcomes = (rng.random((randomizations, 32, 1)) > edges).sum(axis=2)
    return result | {"meas": (outcomes[..., None] >> np.arange(2) & 1).astype(bool)}


def ibm_values(result, observables, gamma):
    pairs = executor_expectation_values(
        result["meas"],
        {Pauli("ZZ"): observables},
        avg_axis=0,
        measurement_flips=result["measurement_flips.meas"],
        pauli_signs=result["pauli_signs"],
        gamma_factor=gamma,
    )
    return [value for value, _ in pairs]


def test_basic_is_ibms_value(plain):
    gamma = PEC.calculate_gamma(boxed_circuit(), NOISE, 1.0)
    ours = executor.estimate(*plain, Z_TERMS, method="basic")
    assert ours.value == pytest.approx(ibm_values(plain[0], Z_TERMS, gamma), rel=1e-12)
    assert ours.instances == 150
    assert executor.estimate(*plain, "Z0").basic_value == pytest.approx(ours.value[0])


@pytest.mark.filterwarnings("ignore:Only . of the 80 weights")
def test_repeated_runs_over_two_bases_are_unbiased_and_cover():
    item = program_for((80, 2), boxed_circuit(), {"basis_changes.out": [Z_BASIS, X_BASIS]}).items[0]
    z, x = (simulate(item, setting, 60 * 80, np.random.default_rng(setting)) for setting in (0, 1))
    runs = [
        {name: np.stack([z[name][rows], x[name][rows]], 1) for name in z}
        for rows in np.arange(4800).reshape(60, 80)
    ]
    observables = [*Z_TERMS, MIXED]
    estimates = [executor.estimate(result, item, observables) for result in runs]
    basic = [
        SimpleNamespace(value=ours.basic_value, stderr=np.sqrt(ours.basic_variance)) for ours in estimates
    ]
    for method in (estimates, basic):
        assert_calibrated(method, [exact(observable) for observable in observables])


def test_every_axis_of_randomizations_counts(two_bases):
    result = executor.estimate(*two_bases, MIXED, {0: Pauli("ZZ"), 1: Pauli("XX")})
    assert result.instances == 3 * 70 * 2
    assert abs(result.value - exact(MIXED)) < 4 * result.stderr
    assert result.daf > 1.2


def test_each_box_gets_its_own_scales():
    result, item = run((400,), {"noise_scales.box0": -3.0, "local_scales.box2": [0.5, 0.0, -1.0]})
    gammas = np.exp(2 * np.array([3 * 0.1, 0.03, 0.5 * 0.05]))
    odd = (1 - 1 / gammas) / 2
    assert np.all(np.abs(result["pauli_signs"].mean(axis=0) - odd) < 4 * np.sqrt(odd / 400))
    x = cv4q.expectation_values(result["meas"] ^ result["measurement_flips.meas"], Z_TERMS)
    by_hand = cv4q.estimate(cv4q.QPD(np.c_[gammas + 1, 1 - gammas] / 2), result["pauli_signs"], x)
    ours = executor.estimate(result, item, Z_TERMS)
    assert (ours.value, ours.variance) == (pytest.approx(by_hand.value), pytest.approx(by_hand.variance))
    assert ours.basic_value == pytest.approx(ibm_values(result, Z_TERMS, float(gammas.prod())))


def test_a_sweep_of_noise_scales_ahead_of_the_randomizations():
    result, item = run((2, 150), {"noise_scales.box0": [[-1.0], [-2.0]]})
    for setting, rates in enumerate([0.23, 0.33]):
        of_setting = {name: array[setting] for name, array in result.items()}
        ours = executor.estimate(result, item, Z_TERMS, {setting: "z"}, method="basic")
        assert ours.value == pytest.approx(ibm_values(of_setting, Z_TERMS, float(np.exp(2 * rates))))
    with pytest.raises(ValueError, match=r"Settings \(0,\) and \(1,\) differ in noise_scales.box0"):
        executor.estimate(result, item, Z_TERMS, {0: "z", 1: "z"})


def test_a_register_that_is_never_written_is_refused():
    result, item = run((8,))
    item.circuit.add_register(ClassicalRegister(2, "unused"))
    with pytest.raises(ValueError, match="Nothing is measured into the register 'unused'"):
        executor.estimate({**result, "unused": np.zeros_like(result["meas"])}, item, "Z0", register="unused")


def test_one_register_among_several():
    result, item = run((150,), registers=("low", "high"))
    with pytest.raises(ValueError, match=r"one of the circuit's, \['low', 'high'\]"):
        executor.estimate(result, item, "Z0")
    ours = executor.estimate(result, item, "Z0", register="high")
    assert abs(ours.value - exact(Pauli("ZI"))) < 4 * ours.stderr


def test_added_noise_is_not_passed_off_as_pec():
    result, item = run((40,), {f"noise_scales.box{number}": 1.0 for number in range(3)})
    with pytest.raises(ValueError, match="added that noise instead of cancelling it"):
        executor.estimate(result, item, "Z0")
    first_bits = (result["meas"] ^ result["measurement_flips.meas"])[..., 0]
    assert cv4q.expectation_values(result, "Z0") == pytest.approx(1 - 2 * first_bits.mean(axis=1))


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("measurement_flips.meas", None, "has no 'measurement_flips.meas'"),
        ("pauli_signs", None, "has no 'pauli_signs'"),
        ("pauli_signs", lambda a: a[:, :2], r"shape \(150, 2\), not \(150, 3\)"),
        ("pauli_signs", lambda a: 1 - 2 * a.astype(int), r"'pauli_signs'\]\[\d+, \d\] is -1, not a boolean"),
        ("meas", lambda a: a[:100], r"not \(150, shots, 2\)"),
    ],
)
def test_bad_results(plain, name, change, message):
    result = dict(plain[0])
    array = result.pop(name)
    with pytest.raises(ValueError, match=message):
        executor.estimate(result | ({name: change(array)} if change else {}), plain[1], "Z0")


@pytest.mark.parametrize("method", ["surrogate", "lightcone", "cv9", None])
def test_only_methods_that_can_work_are_advised(plain, method):
    with pytest.raises(ValueError, match="method must be one of basic") as error:
        executor.estimate(*plain, "Z0", method=method)
    assert "surrogate" not in str(error.value)


def test_an_unknown_serialisation_is_named(plain, monkeypatch):
    monkeypatch.setattr("samplomatic.serialization.samplex_to_json", lambda samplex: '{"nodes": []}')
    with pytest.raises(ValueError, match=r"cannot read this samplex as samplomatic \d"):
        executor.estimate(*plain, "Z0")


def test_bad_arguments(plain, two_bases):
    twirled = QuantumCircuit(1, 1)
    with twirled.box([Twirl()]):
        twirled.measure(0, 0)
    for arguments, message in [
        ((*plain, ["Z0", "X0 X1"]), "X0 X1 of observable 1 cannot be measured in ZZ"),
        ((*plain, "Z2"), "does not fit 2 qubits"),
        ((*plain, "Z0", {0: "z", 1: "x"}), "has one setting"),
        ((*two_bases, "Z0", "z"), r"settings of shape \(2,\)"),
        ((*two_bases, "Z0", {2: "z"}), "names the setting 2"),
        (([plain[0]], plain[1], "Z0"), "result must be one item's"),
        ((plain[0], boxed_circuit(), "Z0"), "item must be a SamplexItem"),
        ((plain[0], SimpleNamespace(samplex=build(twirled)[1]), "Z0"), "injects no noise"),
    ]:
        with pytest.raises(ValueError, match=message):
            executor.estimate(*arguments)
