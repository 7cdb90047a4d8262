"""The parts of the fit, against dense algebra, density matrices and simulated checks."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

import cv4q
from cv4q.public import inner
from cv4q.quantum.checks import fit, readings
from cv4q.quantum.checks.ridge import Ordering, Ridge
from cv4q.quantum.checks.unknowns import Unknowns
from cv4q.quantum.paulis.observables import pauli_sum
from support import departing_devices as devices


def respond(responses, change, observable, budget):
    return responses.respond(change, responses.remaining_rates(change), observable, budget)


def local_matrix(rows, columns, rng):
    """Each row has entries in a few neighbouring columns, which are then shuffled. Also their places."""
    dense, places = np.zeros((rows, columns)), rng.permutation(columns)
    for row, first in zip(dense, rng.integers(columns - 12, size=rows), strict=True):
        row[first : first + 12] = rng.normal(size=12) * (rng.random(12) < 0.5) / 2
    return sparse.csr_array(dense[:, places]), places.astype(float)


@pytest.mark.parametrize(("rows", "columns"), [(900, 600), (200, 900)])
def test_the_banded_solver_agrees_with_a_dense_one(rows, columns):
    rng = np.random.default_rng(1)
    matrix, places = local_matrix(rows, columns, rng)
    ordering = Ordering(matrix, places)
    assert (ordering.is_dual, ordering.width < 20) == (rows < columns, True)
    inverse, sides = (
        np.linalg.inv(np.eye(columns) + (matrix.T @ matrix).toarray()),
        rng.normal(size=(columns, 3)),
    )
    ridge = Ridge(matrix, ordering)
    assert ridge.solve(sides) == pytest.approx(inverse @ sides)
    local = sparse.csr_array(np.eye(columns)[::3] * (np.arange(columns) > 0))
    found = ridge.solve_sparse(local)
    assert found.toarray() == pytest.approx(local @ inverse, abs=0.01)
    assert found.nnz < 0.5 * np.prod(found.shape)


@pytest.mark.parametrize("when", ["before", "after"])
def test_each_reading_has_the_mean_that_its_flips_predict(when):
    """Under noise on the other side of the layers too. χ² per reading is within 15% of 1."""
    case = devices.ansatz(4)
    noisy_circuit, rng = inner(case.pec), np.random.default_rng(1)
    channels = [
        replace(c, after=when == "after") for c in devices.departed(case.pec, rng, jump=0.1, triples=0.03)
    ]
    noise = cv4q.Noise(
        [
            {" ".join(f"{a}{q}" for q, a in p): r for p, r in zip(c.paulis, c.rates, strict=True)}
            for c in channels
        ],
        when,
    )
    batch = cv4q.Batch(case.pec, [case.observable, "X1 Y2"], 4, 2000, seed=1, calibration=0, checks=400)
    unknowns = Unknowns(noisy_circuit.circuit, noisy_circuit.channels, channels)
    found = readings.read_checks(unknowns, batch.simulate(noise, 0.02, 0.01, seed=2)._measurements, [])
    rates = unknowns.believed.copy()
    rates[unknowns.preparation], rates[unknowns.readout] = -np.log(0.98) / 2, -np.log(0.96) / 2
    expected = np.exp(-2 * found.flips @ rates)[found.paths]
    assert len(expected) > 900
    assert np.mean((found.values - expected) ** 2 / (1 - expected**2)) * 2000 == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("limit", [(readings, "_MAX_FLIPS", 2000), (fit, "_MAX_FACTOR_SIZE", 200)])
def test_where_paths_are_too_many_the_commonest_are_kept(monkeypatch, limit):
    case = devices.paper()
    batch = cv4q.Batch(case.pec, case.observable, seed=1, checks=250)
    rehearsal = batch.simulate(devices.scaled(case.pec, 2), seed=2)
    whole = batch.estimate(rehearsal)
    monkeypatch.setattr(*limit)
    thinned = batch.estimate(rehearsal)
    assert thinned.stderr > whole.stderr
    assert abs(thinned.value - case.exact()[0]) < 3.5 * thinned.stderr


def test_the_response_is_the_mean_under_the_changed_noise_and_has_its_slopes():
    """Against a million simulated shots, within 4 standard errors, and against finite differences."""
    case = devices.ansatz(4)
    noisy_circuit, rng, observable = inner(case.pec), np.random.default_rng(1), pauli_sum(case.observable, 4)
    device = devices.departed(case.pec, rng, jump=0.1, triples=0.03)
    responses = noisy_circuit.responses(device)
    unknowns = responses.unknowns
    change = unknowns.believed.copy()
    change[unknowns.preparation], change[unknowns.readout] = -np.log(0.9) / 2, -np.log(0.94) / 2
    found = respond(responses, change, observable, 256)
    assert found.unchanged[0] * 3 == pytest.approx(list(case.exact()[1].values()))

    unmitigated = cv4q.PEC(case.circuit, cv4q.Noise.uniform(), pack=True)
    batch = cv4q.Batch(unmitigated, case.observable, 100, 10_000, seed=1, calibration=0, checks=0)
    shots = batch.estimate(batch.simulate(devices.as_noise(device), 0.03, 0.05, seed=2), "lightcone")
    assert found.changed[0] * 3 == pytest.approx([term.value for term in shots.terms], abs=0.004)

    step = 1e-7 * rng.normal(size=unknowns.count)
    moved = respond(responses, change + step, observable, 256).changed[0] - found.changed[0]
    assert moved == pytest.approx(found.slopes @ step, rel=1e-4)


def test_readings_that_are_high_by_chance_weigh_no_more_than_low_ones():
    """Such a bias is the same in all terms, so it would outgrow the error bar of a wide sum.

    Mirroring the readings about their true means cancels their noise, and leaves the bias. It must be under
    a tenth of the error bar.
    """
    circuit, labels = cv4q.ising(60, 2, h=0.6, J=0.8, dt=0.4), {f"X{qubit}": 1.0 for qubit in range(60)}
    pec = cv4q.PEC(circuit, cv4q.Noise.uniform(5e-4, 5e-4), pack=True)
    responses, biases = inner(pec).responses(None), []
    unknowns = responses.unknowns
    slopes = sparse.csr_array(
        respond(responses, np.zeros(unknowns.count), pauli_sum(labels, 60), 256).slopes.sum(axis=0)[None]
    )
    for seed in range(4):
        measured = cv4q.Batch(pec, labels, 4, seed=seed, checks=250).simulate(seed=seed)._measurements
        read = readings.read_checks(unknowns, measured, [])
        mirrored = 2 * np.exp(-2 * read.flips @ unknowns.believed)[read.paths] - read.values
        fits = [fit.DeviceFit(unknowns, replace(read, values=values)) for values in (read.values, mirrored)]
        biases.append(
            slopes @ (fits[0].change + fits[1].change) / 2 / np.sqrt(fits[0].errors(slopes).variances)
        )
    assert abs(np.mean(biases)) < 0.1
