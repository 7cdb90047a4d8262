"""A study whose shots come from a device, which Aer stands in for."""

import re
import shutil
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2
from qiskit_aer.noise import NoiseModel, ReadoutError, pauli_error
from qiskit_aer.primitives import SamplerV2

import cv4q
from cv4q.study.setup.study import Study
from support import DATA, ROOT
from support.configs import export_batches, load_config
from support.workflows import (
    NUMBERS,
    jobs_due,
    jobs_run,
    snakemake_in_process,
    table,
    tiny,
    write_config,
)

RATE = 0.03
ENERGY = {"Z0 Z1": -1, "Z1 Z2": -1, "X0": 0.5, "X2": 0.5}


def config(experiment=(), **keys):
    on_device = {"name": "a", "device": True, "step": "step.qasm", "n_trot": [1, 2], "noise": "noise.csv"}
    on_device |= {"observables": {"energy": ENERGY}} | dict(experiment)
    return tiny(instances=300, shots=64, methods=["cv2", "surrogate"], experiments=[on_device]) | keys


@pytest.fixture
def folder(tmp_path, monkeypatch):
    step = QuantumCircuit(4)  # the last is idle
    step.ry(0.3, [0, 1, 2])
    step.cz([0, 1], [1, 2])
    qasm2.dump(step, tmp_path / "step.qasm")
    (tmp_path / "noise.csv").write_text(f"pauli,cz 0 1,cz 1 2\nX1,{RATE},{RATE}\n")
    monkeypatch.chdir(tmp_path)
    return write_config(tmp_path, config({"noise": {"file": "noise.csv", "when": "after"}}))


def sampler(rate=RATE):
    """Return a sampler with X errors on qubit 1 after each CZ, and with lopsided readout errors."""
    model, chance = NoiseModel(), (1 - np.exp(-2 * rate)) / 2
    for label, pair in (("XI", [0, 1]), ("IX", [1, 2])):
        model.add_quantum_error(pauli_error([(label, chance), ("II", 1 - chance)]), "cz", pair)
    model.add_all_qubit_readout_error(ReadoutError([[0.98, 0.02], [0.07, 0.93]]))
    return SamplerV2(seed=None, options={"backend_options": {"noise_model": model, "seed_simulator": 5}})


def measure(path, **options):
    batch = cv4q.Batch.load(path)
    batch.add(sampler().run(batch.sampler_pubs()).result(), **options)
    batch.save(path)
    return batch


def submit_as_documented(sampler):
    (script,) = re.findall(r'title="submit.py"\n(.*?)```', (ROOT / "docs/workflow.md").read_text(), re.S)
    exec(script[script.index("for path") :], {"cv4q": cv4q, "sampler": sampler})


def test_a_study_learns_its_noise_and_then_draws_its_batches(folder):
    """The script that the manual shows runs twice. Each estimate is allowed four error bars."""
    write_config(folder, config({"noise": {"learn": True}, "n_trot": [2]}, methods=["surrogate"]))
    device = cv4q.Simulator([{"X1": RATE}] * 2, readout=(0.02, 0.07), seed=1)
    export_batches(folder)
    (learning,) = cv4q.missing_batches()
    assert re.fullmatch(r"noise-\w+\.nc", learning.name) and learning.name in export_batches(folder)
    submit_as_documented(device)
    export_batches(folder)
    assert [path.name for path in cv4q.missing_batches()] == ["n2.nc"]
    rates = cv4q.read_noise(learning.with_suffix(".json")).layers
    assert [sum(layer.values()) for layer in rates.values()] == pytest.approx([RATE] * 2, rel=0.3)

    submit_as_documented(device)
    snakemake_in_process(folder, NUMBERS)
    (row,) = table(folder).query("method == 'surrogate'").itertuples()
    assert abs(row.value - row.exact) < 4 * row.stderr < 0.3 and "simulated" in row.note


@pytest.mark.parametrize(
    ("experiment", "message"),
    [
        ({"noise": {"learn": True}, "device": False}, "needs device: true"),
        ({"noise": {"learn": True}, "checks": 0}, "needs checks"),
        ({"noise": {"learn": True, "file": "noise.csv"}}, "takes no file"),
    ],
)
def test_refusals_of_noise_to_learn(folder, experiment, message):
    write_config(folder, config(experiment))
    with pytest.raises(ValueError, match=message):
        export_batches(folder)


def contents(folder):
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.glob("measured/*/*.nc")}


@pytest.mark.slow
def test_from_export_to_report_and_back_after_an_edit_and_a_loss(folder):
    assert jobs_run(snakemake_in_process(folder)) == {"export"}
    assert "| measured/a/n2.nc | 1 of 1 | 52,096 |" in (folder / "results/missing.md").read_text()
    drawn = cv4q.Batch.load("measured/a/n1.nc")
    shutil.rmtree(folder / "measured")
    assert jobs_due(folder) == {"export"}
    export_batches(folder)
    assert repr(cv4q.Batch.load("measured/a/n1.nc")) == repr(drawn)  # which shows its identity
    submit_as_documented(sampler())
    before = contents(folder)

    assert not any(
        job.startswith(("sample", "simulate")) for job in jobs_run(snakemake_in_process(folder, NUMBERS))
    )
    assert not list(folder.glob("results/missing.*"))
    assert cv4q.missing_batches() == []
    first = table(folder)
    assert (first.bias.abs() < 4 * first.stderr).all()
    assert (0.09 * first.exact.abs() > 4 * first.stderr).any()  # so the readout's correction shows
    direct = cv4q.Batch.load("measured/a/n2.nc").estimate()
    assert (first.value.iloc[-1], first.stderr.iloc[-1]) == pytest.approx((direct.value[0], direct.stderr[0]))

    observables = {"energy": ENERGY, "later": "X1"}
    edited = config({"noise": {"file": "noise.csv", "scale": 2}, "observables": observables}, seed=1, shots=8)
    snakemake_in_process(write_config(folder, edited), "--delete-all-output")
    for name in ("results", ".snakemake"):
        shutil.rmtree(folder / name)
    assert "keeps its own 64 shots and noise" in snakemake_in_process(folder)
    assert len(before) == 2
    assert contents(folder) == before
    again = table(folder)
    np.testing.assert_allclose(again.query("observable == 'energy'").value, first.value)
    assert (again.bias.abs() < 4 * again.stderr).all()
    assert again.note.str.contains("keeps its own").all()
    assert "later" in (folder / "results/report.html").read_text()


@pytest.mark.slow
def test_the_default_checks_correct_a_device_with_three_times_the_noise(folder):
    noise = {"noise": {"file": "noise.csv", "when": "after"}}
    export_batches(write_config(folder, config(noise | {"n_trot": 1}, checks=0)))
    before = contents(folder)
    with pytest.warns(UserWarning, match="move its file away to get a batch with checks"):
        page = export_batches(write_config(folder, config(noise)))
    assert contents(folder).items() > before.items()
    assert "| measured/a/n2.nc | 1 of 1 | 52,096 |" in page
    submit_as_documented(sampler(3 * RATE))
    assert "n1.nc: The batch was drawn without checks" in snakemake_in_process(folder)

    old, new = (table(folder).query(f"n_trot == {n_trot}") for n_trot in (1, 2))
    assert (old.bias.abs() > 5 * old.stderr).all() and not (old.checks.any() or old.correction.any())
    assert ((new.uncorrected - new.exact).abs() > 4 * new.uncorrected_stderr).all()
    assert (new.bias.abs() < 3 * new.stderr).all() and new.warning.isna().all()
    assert new.runs.tolist() == pytest.approx([(2 * 375 + 64) / 300] * 2)
    direct = cv4q.Batch.load("measured/a/n2.nc").estimate()
    assert (new.value.iloc[-1], new.stderr.iloc[-1]) == pytest.approx((direct.value[0], direct.stderr[0]))
    departures = table(folder, "departures")
    assert set(departures.n_trot) == {2}
    assert departures.change.tolist() == pytest.approx([entry.change for entry in direct.departures])
    assert "1 of the 2 tasks have no checks" in (folder / "results/report.html").read_text()

    # The batch keeps its checks, and they serve an observable that they were not drawn for.
    snakemake_in_process(
        write_config(folder, config(noise | {"observables": {"later": "Z1"}}, checks=0)), NUMBERS
    )
    later = table(folder).iloc[-1]
    assert "keeps its own 75 checks" in later.note
    assert abs(later.bias) < 3 * later.stderr < abs(later.correction)


@pytest.mark.slow
def test_raising_the_instances_exports_the_difference_and_the_raw_values_cost_nothing(folder):
    def configure(instances):
        experiment = {"noise": {"file": "noise.csv", "when": "after"}, "n_trot": 2}
        return write_config(folder, config(experiment, instances=instances, checks=40))

    export_batches(configure(100))
    submit_as_documented(sampler())
    earlier = cv4q.Batch.load("measured/a/n2.nc")
    for _ in range(2):
        assert "| measured/a/n2.nc | 1 of 2 | 66,048 |" in export_batches(configure(400))
    # A round that was not sent is not waited for, once the config no longer needs it.
    snakemake_in_process(configure(100), NUMBERS)
    first = table(folder)
    expected = [earlier.estimate(method=method).value[0] for method in first.method]
    assert first.value.tolist() == pytest.approx(expected)
    assert cv4q.missing_batches() == []

    export_batches(configure(400))
    submit_as_documented(sampler())
    assert "keeps its own" not in snakemake_in_process(folder, NUMBERS)
    batch, more = cv4q.Batch.load("measured/a/n2.nc"), table(folder)
    assert batch.estimate(jobs=[0]).value == earlier.estimate().value
    assert (more.instances == 400).all() and (more.checks == 160).all()
    assert (more.stderr < 0.7 * first.stderr).all() and (more.bias.abs() < 4 * more.stderr).all()
    for row in more.itertuples():
        direct = batch.estimate(method=row.method)
        expected = direct.value[0], direct.stderr[0], direct.raw[0], direct.raw_stderr[0]
        assert (row.value, row.stderr, row.noisy, row.noisy_stderr) == pytest.approx(expected)
    assert table(folder, "terms").noisy.tolist() == pytest.approx([term.raw for term in direct.terms[0]])


@pytest.mark.slow
def test_only_what_is_missing_is_listed_or_drawn(folder):
    export_batches(write_config(folder, config({"n_trot": 1})))
    assert "n1.nc lacks a device's results" in snakemake_in_process(folder, NUMBERS, fails=True)

    kept = np.random.default_rng(0)
    batch = measure("measured/a/n1.nc", keep=lambda registers: kept.random(registers["meas"].shape[:2]) < 0.8)
    before = contents(folder)
    page = export_batches(write_config(folder, config(instances=100)))
    assert contents(folder).items() > before.items()
    assert re.findall(r"n\d.nc", page) == ["n2.nc"]

    measure("measured/a/n2.nc")
    before = contents(folder)
    snakemake_in_process(folder, "export", NUMBERS, "results/plan.csv", "--forceall")
    assert contents(folder) == before
    estimates, direct = table(folder), batch.estimate(method="cv2")
    assert estimates.instances.tolist() == [300, 300, 100, 100]
    assert (estimates.value[0], estimates.stderr[0]) == pytest.approx((direct.value[0], direct.stderr[0]))


def test_only_what_the_study_now_needs_is_submitted(folder):
    for name in ("old", "new"):
        export_batches(write_config(folder, config({"name": name, "n_trot": 1}, instances=40, shots=4)))
    assert cv4q.missing_batches(folder) == [folder / "measured/new/n1.nc"]
    queued = SimpleNamespace(job_id=lambda: "d3k9", result=sys.exit)
    with pytest.raises(SystemExit):
        submit_as_documented(SimpleNamespace(run=lambda pubs: queued))
    assert "| measured/new/n1.nc | 1 of 1 | 816 | 0: d3k9 |" in export_batches(folder)

    measure("measured/new/n1.nc")
    assert cv4q.missing_batches() == []
    (folder / ".snakemake").mkdir()
    for name in ("results", ".snakemake"):
        shutil.rmtree(folder / name)
        with pytest.raises(ValueError, match="Run the study first"):
            cv4q.missing_batches()


def test_a_folder_that_release_1_2_left_waiting_must_be_exported_again(folder):
    export_batches(write_config(folder, config({"n_trot": 1}, instances=40, shots=4)))
    (folder / "results/missing.json").unlink()  # release 1.2 wrote only the page
    before = contents(folder)
    with pytest.raises(ValueError, match="Run the study's export again"):
        cv4q.missing_batches()
    assert jobs_due(folder) == jobs_due(folder, "export") == {"export"}
    export_batches(folder)
    assert cv4q.missing_batches(folder) == [folder / "measured/a/n1.nc"]
    assert contents(folder) == before


def test_without_a_study_ones_own_batches_are_missing(folder):
    with pytest.raises(ValueError, match="no folder measured"):
        cv4q.missing_batches()
    (folder / "measured/a").mkdir(parents=True)
    for name in ("waiting.nc", "measured/device/n2.nc"):
        shutil.copy(DATA / "release-1.1" / name, folder / "measured/a")
    assert cv4q.missing_batches(folder) == [folder / "measured/a/waiting.nc"]


@pytest.mark.parametrize(
    ("name", "flag"), [("instances/a/n1.nc", "--forceall"), ("estimates.nc", "--delete-all-output")]
)
def test_snakemake_deletes_no_batch_that_lies_among_its_outputs(tmp_path, name, flag):
    batch, path = DATA / "release-1.1/measured/device/n2.nc", tmp_path / "results" / name
    path.parent.mkdir(parents=True)
    shutil.copy(batch, path)
    assert "since it is a batch" in snakemake_in_process(write_config(tmp_path, tiny()), flag, fails=True)
    assert path.read_bytes() == batch.read_bytes()


def checked(**experiment):
    return Study(load_config(config(experiment), local=False))


@pytest.mark.parametrize(
    ("top_level", "own", "checks"),
    [
        ({}, {}, 75),
        ({"instances": 40}, {}, 30),
        ({"checks": 0}, {}, 0),
        ({}, {"checks": 0}, 0),
        ({"checks": 50}, {}, 50),
        ({"checks": 0}, {"checks": 40}, 40),
    ],
)
def test_a_device_has_checks_unless_the_config_says_otherwise(folder, top_level, own, checks):
    layer = config(own, **top_level)
    layer["experiments"].append(layer["experiments"][0] | {"name": "simulated", "device": False})
    study = Study(load_config(layer, local=False))
    (drawing,) = study.export().settings.absent
    assert drawing["checks"] == checks
    assert study.forecast(*study.series_of("a")[0]).settings.has_checks == bool(checks)
    assert study.experiments["simulated"].checks == (top_level | own).get("checks", 0)
    assert study.report().settings.config.get("checks") == top_level.get("checks")


def test_a_paid_batch_without_checks_stays_in_use_and_only_grows_by_what_is_asked(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(DATA / "release-1.1", tmp_path / "old"))
    with pytest.warns(
        UserWarning, match=r"drawn without checks, so its error bars trust the noise model\. See"
    ):
        assert not Study(load_config({})).is_waiting
        grown = Study(load_config({"instances": 100})).measured["device"]
    assert (grown.absent, grown.short) == ([], [2])
    assert not Study(load_config({"checks": 0})).measured["device"].stored["2"]["note"]


def test_a_batch_with_the_default_checks_of_fewer_instances_gets_no_note(folder):
    pec = cv4q.PEC(qasm2.load("step.qasm"), cv4q.read_noise("noise.csv"))
    (folder / "measured/a").mkdir(parents=True)
    cv4q.Batch(pec, ENERGY, 100, 64, seed=1, checks=30).save("measured/a/n1.nc")
    assert checked().measured["a"].stored["1"]["note"] == ""


def test_a_dense_label_is_refused_and_its_sparse_form_keeps_the_batch(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(DATA / "release-1.2", tmp_path / "old"))
    path = tmp_path / "old/config/config.yaml"
    sparse = path.read_text()
    path.write_text(sparse.replace("Z0 Z1", "ZZI"))
    with pytest.raises(ValueError, match=r"observable energy: .*'Z1 Z2' in Qiskit's order.* or as 'Z0 Z1'"):
        Study(load_config({}))
    path.write_text(sparse.replace("energy", "another_name"))
    assert not Study(load_config({})).is_waiting


def test_a_batch_never_stands_for_another_circuit_or_basis(folder):
    pec = cv4q.PEC(qasm2.load("step.qasm"), cv4q.read_noise("noise.csv"))
    (folder / "measured/a").mkdir(parents=True)
    cv4q.Batch(pec, ENERGY, 300, 64, seed=1).save("measured/a/n1.nc")
    assert checked().measured["a"].absent == [2]
    with pytest.raises(ValueError, match=r"n1\.nc does not measure what the observables need of basis y"):
        checked(observables={"y": "Y0"})
    (folder / "step.qasm").write_text((folder / "step.qasm").read_text().replace("0.3", "0.3001"))
    with pytest.raises(ValueError, match=r"n1\.nc was drawn for another circuit"):
        checked()


def exported(folder, experiment=(), **keys):
    export_batches(write_config(folder, config({"n_trot": 1} | dict(experiment), **keys)))


def test_batches_are_split_by_time_and_outlive_a_change_of_it(folder):
    exported(folder, shot_seconds=0.5)
    batch = cv4q.Batch.load("measured/a/n1.nc")
    seconds = [
        0.5 * sum(len(runs) * shots for _, runs, shots in batch.sampler_pubs(job)) for job in batch.jobs
    ]
    assert max(seconds) < 3 * 3600 < sum(seconds)
    with pytest.warns(UserWarning, match="keeps its split into jobs, but .* one takes"):
        study = Study(load_config(config({"n_trot": 1}, shot_seconds=5)))
    assert not study.measured["a"].absent and not study.measured["a"].stored["1"]["note"]


@pytest.mark.parametrize(("old", "new"), [("8", "010"), ("010", "8")])
def test_shots_under_another_spelling_of_a_number_are_not_paid_for_again(folder, old, new):
    """Release 1.1.0 gave the experiment 010 the folder 8."""
    exported(folder, {"name": old}, instances=40, shots=4)
    with pytest.raises(ValueError, match=f"move the files in measured/{old} to measured/{new}"):
        checked(name=new, n_trot=1)

    both = config(instances=40, shots=4)
    both["experiments"] = [both["experiments"][0] | {"name": name, "n_trot": 1} for name in (old, new)]
    assert Study(load_config(both)).measured[new].absent == [1]

    (folder / "measured" / old).rename(folder / "measured" / new)
    del both["experiments"][0]
    assert Study(load_config(both)).measured[new].absent == []


def test_a_circuit_past_simulation_can_be_planned_and_exported(folder):
    deep = {"ising": {"qubits": 40, "J": 0.5}, "n_trot": 30, "step": None, "observables": {"z": "weight_1 z"}}
    deep["noise"] = {"uniform": {"two_qubit": 1e-5}}
    assert checked(**deep).export().settings.absent
    simulated = load_config(config(deep | {"device": False}), local=False)
    assert Study(simulated, simulates=False).forecast("a", "z", "z").settings.depths == [30]
    with pytest.raises(ValueError, match="live"):
        Study(simulated)
