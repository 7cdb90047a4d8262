"""A study's simulated device: its random rates, its preparation errors, and the checks that it runs."""

from collections import defaultdict

import numpy as np
import pytest

from cv4q.files.netcdf import read_netcdf, write_netcdf
from cv4q.quantum.paulis.labels import sparse_label
from cv4q.study.setup.study import Study
from cv4q.study.shots_file import shot_variables, stored_measurements
from cv4q.study.simulation import StudyDevice
from support.configs import load_config
from support.workflows import tiny


def study(top=(), **keys):
    config = tiny(methods=["lightcone"]) | dict(top)
    config["experiments"][0] |= keys
    return Study(load_config(config, local=False))


def device(checked_study, n_trot=1, basis="z"):
    """Return the study's device and its instances."""
    settings = checked_study.simulate("a", str(n_trot), basis).settings
    noisy_circuit = settings.noisy_circuit(n_trot)
    simulated = StudyDevice(settings, noisy_circuit, n_trot, basis, settings.letters, settings.check_terms)
    return simulated, settings.instances_of(noisy_circuit, n_trot)


def factors(checked_study, *replicate):
    """Each generator's rate over the model's, by its label, for each type of layer."""
    return [
        dict(zip(map(sparse_label, real.paulis), np.divide(real.rates, model.rates).round(12), strict=True))
        for real, model in zip(
            device(checked_study)[0].errors(*replicate), checked_study.experiments["a"].channels, strict=True
        )
    ]


def test_a_gates_generators_share_a_factor_and_others_have_their_own(tmp_path):
    labels = ["X0", "Z1", "Y0 Z1", "X2", "Z2 Z3", "X1 X2", "Y1 Z2", "X4", "Z4"]
    (path := tmp_path / "noise.csv").write_text("pauli,a,b\n" + "".join(f"{p},0.01,0.02\n" for p in labels))
    layers = factors(study(ising={"qubits": 5}, noise=str(path), rate_spread=0.5))
    groups = [defaultdict(list) for _ in layers]
    for layer, sharing in zip(layers, groups, strict=True):
        for label in labels:
            sharing[layer[label]].append(label)
    assert [list(sharing.values()) for sharing in groups] == [
        [["X0", "Z1", "Y0 Z1"], ["X2", "Z2 Z3"], ["X1 X2", "Y1 Z2"], ["X4", "Z4"]],  # gates on 0 1 and 2 3
        [["X0"], ["Z1", "X2", "X1 X2", "Y1 Z2"], ["Y0 Z1"], ["Z2 Z3"], ["X4", "Z4"]],  # on 1 2 and 3 4
    ]
    assert not groups[0].keys() & groups[1].keys()


def test_the_factors_are_lognormal_around_the_simulated_noise():
    wide = study(ising={"qubits": 200}, n_trot=1, rate_spread=0.4, simulated_noise={"scale": 2})
    logs = np.log(
        [f for replicate in range(5) for layer in factors(wide, replicate) for f in {*layer.values()}]
    )
    assert len(logs) == 5 * (199 + 2)
    assert (logs.mean(), logs.std()) == pytest.approx((np.log(2), 0.4), abs=0.05)  # 4 standard errors


def test_it_is_one_device_at_every_depth_and_basis_and_a_new_one_in_each_replicate():
    spread = study(rate_spread=0.3, bases=["y", "z"])
    first, other = device(spread, 1, "y")[0], device(spread, 2, "z")[0]
    assert first.errors() == other.errors() != first.errors(0) == other.errors(0) != first.errors(1)
    assert device(study({"seed": 1}, rate_spread=0.3))[0].errors() != first.errors()


def test_a_replicates_instances_and_checks_meet_its_own_rates(tmp_path):
    """Without rotations Z0 is certain, and the two CNOTs' X0 damp it by exp(−4λ)."""
    (path := tmp_path / "noise.csv").write_text("pauli,a\nX0,0.1\n")
    keys = {"ising": {"qubits": 2, "h": 0, "J": 0}, "observables": {"z": "Z0"}, "noise": str(path)}
    simulated, k = device(study({"shots": 4000, "checks": 4}, rate_spread=1, **keys))
    expected = [np.exp(-4 * simulated.errors(replicate)[0].rates[0]) for replicate in range(4)]
    assert np.ptp(expected) > 0.2
    for replicate, damping in enumerate(expected):
        measured = simulated.run(0 * k[:4], 1, replicate)
        for shots in (measured.by_basis["ZZ"], measured.checks["ZZ"].shots):
            assert abs(shots.mean(((0, "Z"),))).mean() == pytest.approx(damping, abs=0.03)  # 4 errors


@pytest.mark.parametrize("engine", ["native", "aer"])
def test_preparation_errors_reach_the_raw_run_the_calibration_and_the_checks(engine):
    keys = {"ising": {"qubits": 2, "h": 0, "J": 0}, "noise": {"uniform": {}}, "observables": {"z": "Z0"}}
    top = {"shots": 10_000, "checks": 2, "readout_calibration": 2, "engine": engine}
    simulated, k = device(study(top, preparation=[0.1, 0], readout=0.05, **keys))
    measured, z = simulated.run(k[:1], 1), ((0, "Z"),)
    means = [abs(s.mean(z)).mean() for s in (measured.calibration, measured.checks["ZZ"].shots)]
    means.append(1 - 2 * (simulated.raw(k, 1) & 1).mean())
    assert means == pytest.approx([0.8 * 0.9] * 3, abs=0.03)  # 4 standard errors


def test_checks_change_no_other_shot_and_survive_their_file(tmp_path):
    observables = {"one": {"Z2": 1, "X0": 1, "I": 1}, "two": {"Z0 Z1": 1, "Z2": 2}}
    keys = {"observables": observables, "bases": ["x", "z"], "readout": 0.02}
    (plain, k), (checked, _) = device(study(**keys)), device(study({"checks": 5}, **keys))
    measured = checked.run(k, 1)
    np.testing.assert_array_equal(measured.by_basis["ZZZ"].outcomes, plain.run(k, 1).by_basis["ZZZ"].outcomes)

    write_netcdf(tmp_path / "shots.nc", "shots", shot_variables(measured), {})
    # A device's batch may measure more than the study asks of it.
    stored = stored_measurements(read_netcdf(tmp_path / "shots.nc", "shots")[0], "ZIZ").checks["ZZZ"]
    assert list(map(sparse_label, stored.terms)) == ["Z0 Z1", "Z2"]
    np.testing.assert_array_equal(stored.gates, measured.checks["ZZZ"].gates)
    np.testing.assert_array_equal(stored.shots.outcomes, measured.checks["ZZZ"].shots.outcomes)


def test_an_experiments_own_number_of_checks_outranks_the_studys():
    numbers = [
        study({"checks": 50}, **keys).simulate("a", "1", "z").settings.checks
        for keys in ({}, {"checks": 0}, {"checks": 8})
    ]
    assert numbers == [50, 0, 8]


def test_checks_are_refused_for_a_gate_that_is_no_clifford(tmp_path):
    (step := tmp_path / "step.qasm").write_text(
        'OPENQASM 2.0; include "qelib1.inc"; qreg q[2]; h q; rzz(0.3) q[0],q[1];'
    )
    (noise := tmp_path / "noise.csv").write_text("pauli,rzz(0.3) 0 1\nX0,0.01\n")
    keys = {"ising": None, "step": str(step), "noise": str(noise)}
    study(**keys)
    with pytest.raises(
        ValueError, match=r"experiment a: checks: rzz\(0.3000\) on the qubits 0 and 1 is no Clifford"
    ):
        study({"checks": 50}, **keys)
