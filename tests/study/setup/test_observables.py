"""A config's observables: built-in ones that leave qubits out, and coefficients that are fractions."""

import math

import numpy as np
import pytest

import cv4q
from cv4q.public import inner
from cv4q.study.setup.observables import Observables
from support.configs import load_config
from support.workflows import snakemake_in_process, table, tiny, write_config

CHAIN = inner(cv4q.PEC(cv4q.ising(5, 1), cv4q.Noise.uniform())).circuit


def terms_of(entry, by_gates=False):
    specs = Observables({"o": entry}, ["z"], CHAIN, by_gates=by_gates).specs(term_by_term=False)
    return specs["z"]["o"]


@pytest.mark.parametrize("by_gates", [False, True])
@pytest.mark.parametrize(
    ("entry", "expected"),
    [
        ("weight_1 z without 2", {"Z0": 0.25, "Z1": 0.25, "Z3": 0.25, "Z4": 0.25}),
        ("Weight_1 WITHOUT qubits 0, 2 and 3", {"Z1": 0.5, "Z4": 0.5}),
        ("weight_2 z without 0 1 4", {"Z2 Z3": 1}),
        ("nearest_2 z without 2", {"Z0 Z1": 0.5, "Z3 Z4": 0.5}),  # 1 and 3 do not become neighbours
        ({"weight_1 z without 0 1 2": 4, "Z4": 1}, {"Z3": 2, "Z4": 3}),
    ],
)
def test_a_built_in_leaves_qubits_out(entry, expected, by_gates):
    assert terms_of(entry, by_gates) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ("weight_1 z without 5", "no qubit 5 to leave out"),
        ("weight_1 z without", "give the numbers of some qubits"),
        ("weight_1 z without Z2", "give the numbers of some qubits"),
        ("weight_1 without 0 1 2 3 4", "Nothing is left of weight_1"),
        ("nearest_2 z without 1 3", "Nothing is left of nearest_2"),
        ("weight_5 z without 1", "weight_1 to weight_4"),
    ],
)
def test_what_cannot_be_left_out_is_refused(entry, cause):
    with pytest.raises(ValueError, match=cause):
        terms_of(entry)


def with_observables(observables, **keys):
    config = tiny(methods=["surrogate"])
    config["experiments"][0] |= {"observables": observables, "bases": None} | keys
    return config


@pytest.mark.parametrize(
    ("typed", "value"),
    [("1/3", 1 / 3), ("-2 / 7", -2 / 7), ("pi/4", math.pi / 4), ("0,1", 0.1), (1e-17, 1e-17)],
)
def test_a_coefficient_may_be_a_fraction(typed, value):
    config = load_config(with_observables({"o": {"Z0": typed}}))
    assert config.experiments[0].observables == {"o": {"Z0": value}}


@pytest.mark.parametrize("typed", ["1/0", "1/3/4", "a/b", True])
def test_a_coefficient_that_is_no_number_is_refused(typed):
    with pytest.raises(ValueError, match="should be a number"):
        load_config(with_observables({"o": {"Z0": typed}}))


@pytest.mark.slow
def test_a_wide_devices_lost_qubit_is_left_out_without_a_new_batch(tmp_path):
    def run(observable):
        keys = {"ising": {"qubits": 26, "h": 0.3}, "n_trot": 1, "device": True, "noise": {"uniform": {}}}
        config = with_observables({"mean": observable}, **keys) | {"instances": 200}
        snakemake_in_process(write_config(tmp_path, config))

    run("weight_1 z")
    (path,) = cv4q.missing_batches(tmp_path)
    cv4q.Batch.load(path).submit(cv4q.Simulator(cv4q.Noise([{"X7": 2.0}, {}]), seed=1), path)
    stored = path.read_bytes()
    run("weight_1 z without 7")
    (row,) = table(tmp_path).itertuples()
    assert path.read_bytes() == stored and not isinstance(row.warning, str)
    assert abs(row.value - np.cos(0.3)) < 4 * row.stderr < 0.02
