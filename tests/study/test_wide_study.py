"""Studies of more qubits than a state vector holds."""

import numpy as np
import pytest
import xarray as xr
from qiskit import QuantumCircuit, qasm2
from qiskit.quantum_info import Operator, Pauli, Statevector

import cv4q
from cv4q.files.circuits import read_circuit
from cv4q.quantum.encoding import decode_circuit
from cv4q.study.analysis import Task
from cv4q.study.figures.lattice import Lattice
from cv4q.study.setup.config_file import read_yaml
from cv4q.study.setup.study import Study
from support import ROOT
from support.configs import load_config
from support.wide_cases import eagle_layers, kicked_ising
from support.workflows import NUMBERS, UNIFORM, snakemake_in_process, table, write_config


def chain(qubits, **changes):
    return {"name": "a", "ising": {"qubits": qubits, "J": 0.5}, "n_trot": 2, "noise": UNIFORM} | changes


def checked(*experiments, **keys):
    return Study(load_config({"experiments": list(experiments), **keys}, local=False))


def test_a_wide_circuit_has_defaults_of_its_own():
    study = checked(chain(100))
    assert study.config.methods == ["lightcone", "surrogate"]
    assert [s[1:] for s in study.series] == [(b, o) for b in "yz" for o in ("weight_1", "nearest_2")]
    assert checked(chain(100), methods=["cv2"]).config.methods == ["cv2"]
    with pytest.raises(ValueError, match=r"cv2 uses the whole circuit's weight, unlike lightcone.*about 1e"):
        checked(chain(1000, n_trot=3), methods=["cv2"])


def test_only_the_qubits_that_are_needed_are_measured_and_names_stay_short():
    experiment = checked(chain(300, observables={"a": "Z7", "b": "X0 Y299"})).experiments["a"]
    plain, mixed = experiment.bases
    assert (plain, mixed[:6], len(mixed)) == ("z", "mixed-", 14)
    measured = [
        {q: letter for q, letter in enumerate(basis) if letter != "I"} for basis in experiment.bases.values()
    ]
    assert measured == [{7: "Z"}, {0: "X", 7: "Z", 299: "Y"}]  # Z7 is estimated in both


@pytest.mark.slow
@pytest.mark.parametrize(("widths", "engine"), [([27, 156], "native"), ([156], "aer")])
def test_built_ins_range_over_the_qubits_in_use(tmp_path, widths, engine):
    small = QuantumCircuit(3)
    small.rx(1.2, [0, 1])
    small.ry(0.4, 2)
    small.cx([0, 2], [2, 1])
    experiment = {"n_trot": 1, "noise": {"uniform": {"two_qubit": 0.01}}, "bases": "z"}
    experiment["observables"] = ["weight_1", "nearest_2"]
    config = {"engine": engine, "instances": 100, "shots": 32, "methods": ["cv2", "surrogate"]}
    config["experiments"] = [experiment | {"name": f"q{width}", "step": f"{width}.qasm"} for width in widths]
    for width in widths:
        qasm2.dump(QuantumCircuit(width).compose(small, [12, 13, 20]), tmp_path / f"{width}.qasm")
    snakemake_in_process(write_config(tmp_path, config), NUMBERS)
    estimates, state = table(tmp_path), Statevector(small)
    means = [
        np.mean([state.expectation_value(Pauli(p)) for p in paulis])
        for paulis in (["IIZ", "IZI", "ZII"], ["ZIZ", "ZZI"])
    ]
    np.testing.assert_allclose(estimates.exact, np.tile(np.repeat(means, 2), len(widths)))
    assert estimates.residual.abs().max() < 4
    assert estimates.daf.notna().all()


@pytest.mark.slow
def test_a_gamma_past_the_range_of_a_float(tmp_path):
    noise = {"uniform": {"one_qubit": 0.02, "two_qubit": 0.005}}
    experiment = chain(
        1000, noise=noise, observables={"z": "Z500", "far": {"Y0": 1, "Y999": 1}}, surrogate_terms=32
    )
    config = {
        "instances": 200,
        "shots": 16,
        "replicates": 2,
        "replicates_per_job": 2,
        "experiments": [experiment],
    }
    assert "Warning" not in snakemake_in_process(write_config(tmp_path, config), "all", "calibrate")
    estimates, short = table(tmp_path), Statevector(cv4q.ising(7, 2, J=0.5))
    expected = [2 * short.expectation_value(Pauli("Y"), [0]), short.expectation_value(Pauli("Z"), [3])]
    np.testing.assert_allclose(estimates.exact, np.repeat(expected, 2), atol=1e-12)
    assert np.isinf(estimates.gamma).all()
    assert estimates[["daf", "basic_value", "ceiling_daf"]].isna().all(axis=None)
    assert estimates.residual.abs().max() < 4
    for name in ("summary.md", "calibration_summary.md"):
        assert "nan" not in (tmp_path / "results" / name).read_text()


def test_a_cone_that_is_too_wide_leaves_the_exact_value_empty():
    study = checked(chain(30, observables={"z": "Z15"}))
    settings = study.estimate("a", "z", "z").settings
    deep = type(settings)(**vars(settings) | {"scales": {"40": None}}).noisy_circuit(40)
    value, note = Task(deep, settings.terms, settings.bases).exact()
    assert np.isnan(value)
    assert "1 of 1 light cones are too wide" in note


def test_the_shipped_step_is_ibms_circuit():
    shipped, built = (
        read_circuit(ROOT / "resources/circuits/kicked_ising_step.qasm"),
        kicked_ising(eagle_layers(), 1),
    )
    assert Operator(next(g for g in shipped.data if g.name == "ecr").operation).equiv(
        next(g for g in built.data if g.name == "ecr").operation
    )
    shipped_gates, built_gates = (
        sorted((g.name, [c.find_bit(q).index for q in g.qubits]) for g in c.data) for c in (shipped, built)
    )
    assert shipped_gates == built_gates


def test_the_map_of_a_heavy_hex_device_has_all_coupled_qubits_side_by_side():
    step = str(ROOT / "resources/circuits/kicked_ising_step.qasm")
    study = checked({"name": "a", "step": step, "n_trot": 1, "noise": UNIFORM, "observables": {"z": "Z0"}})
    lattice = Lattice(decode_circuit(study.estimate("a", "z", "z").settings.circuit, 1))
    assert (len({tuple(place) for place in lattice.places.values()}), len(lattice.edges)) == (127, 144)
    assert {np.linalg.norm(lattice.places[a] - lattice.places[b]) for a, b in lattice.edges} == {1}


@pytest.mark.slow
def test_the_shipped_wide_study(tmp_path):
    snakemake_in_process(write_config(tmp_path, read_yaml(ROOT / "config/utility.yaml")), NUMBERS)
    estimates = table(tmp_path)
    assert len(estimates) == 10
    assert estimates.warning.isna().all()
    assert estimates.residual.abs().max() < 4
    assert ((estimates.noisy - estimates.exact).abs() > 5 * estimates.noisy_stderr).all()
    assert ((estimates.uncorrected - estimates.exact).abs() > 5 * estimates.uncorrected_stderr).all()
    deepest = estimates.query("n_trot == 3 & method == 'surrogate'")
    assert deepest.uncorrected_stderr.item() < 0.0015 and deepest.stderr.item() < 0.0025

    shots = tmp_path / "results/shots/magnetisation/n3_z.nc"
    assert shots.stat().st_size < 1.3 * ((2 * 64_000 + 16_000) * 16 + 250 * 10 * 127)
    bits = np.unpackbits(xr.load_dataset(shots).outcome_bits.values, axis=2, count=127, bitorder="little")
    k = xr.load_dataset(tmp_path / "results/instances/magnetisation/n3.nc").k.values
    noise = cv4q.read_noise(ROOT / "resources/noise/synthetic_eagle_127q.csv")
    pec = cv4q.PEC(kicked_ising(eagle_layers(), 3), noise)
    direct = pec.estimate(k, {"z": bits.astype(bool)}, {f"Z{q}": 1 / 127 for q in range(127)}, terms=32)
    assert direct.value == pytest.approx(estimates.uncorrected[5], abs=1e-6)
