"""A k that is kept as its ones acts as the full table does, and a batch's memory follows its insertions."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import cv4q
from cv4q.public import inner
from cv4q.statistics.sparse_k import SparseK, as_sparse

TABLES = arrays(np.int8, st.tuples(st.integers(0, 6), st.integers(0, 9)), elements=st.integers(0, 1))


@given(TABLES, st.data())
def test_rows_are_taken_and_joined_as_an_arrays_are(table, data):
    k = as_sparse(table)
    assert k.shape == table.shape
    np.testing.assert_array_equal(k.nonzero(), table.nonzero())
    mask = data.draw(arrays(bool, len(table)))
    for rows in (data.draw(st.slices(len(table))), mask, np.flatnonzero(mask)[::-1]):
        np.testing.assert_array_equal(k[rows], table[rows], strict=True)
    np.testing.assert_array_equal(SparseK.joined([k, k[mask]]), np.vstack([table, table[mask]]))


@pytest.mark.parametrize("instances", [5, 3000])  # in one block, and in several
def test_a_seed_draws_the_instances_of_the_plain_formula(instances):
    pec = cv4q.PEC(cv4q.ising(6, 4), cv4q.Noise.uniform(0.002, 0.001))
    uniform = np.random.default_rng(7).random((instances, pec.qpd.num_sites))
    expected = uniform >= pec.qpd.p[:, 0]
    np.testing.assert_array_equal(cv4q.Batch(pec, "Z0", instances, seed=7).k, expected)
    np.testing.assert_array_equal(pec.qpd.sample(instances, 7), expected)


def test_a_batch_keeps_far_less_than_a_byte_for_each_site():
    pec = cv4q.PEC(cv4q.ising(6, 4), cv4q.Noise.uniform(1e-4, 1e-4))
    k = inner(cv4q.Batch(pec, "Z0", 2000, seed=1)).k
    assert len(pickle.dumps(k)) < np.prod(k.shape) / 30
