"""The report shows each distinct warning once, with the tasks that have it."""

import pytest
import xarray as xr

from cv4q.notices import pointing
from cv4q.quantum.checks.diagnostics import lost
from cv4q.study.jobs.estimate import _warning
from cv4q.study.page.warnings import shown_warnings

FEW_CHECKS = pointing("There are few checks.", "few-checks")


def rare(count):
    return pointing(f"Only {count} weights are negative.", "rare-sign")


def estimates(warnings):
    """`warnings` has a list for each observable, with a text for each depth."""
    tasks = [(name, n, text) for name, texts in warnings.items() for n, text in enumerate(texts, 1)]
    observable, n_trot, warning = (("task", list(column)) for column in zip(*tasks, strict=True))
    basis = "task", ["z"] * len(tasks)
    return xr.Dataset({"warning": warning}, {"observable": observable, "n_trot": n_trot, "basis": basis})


def test_a_warning_stands_once_whatever_its_numbers_and_its_neighbours():
    first, second = shown_warnings(
        {
            "ring": estimates({"mean": [f"{FEW_CHECKS} {rare(3)}", ""], "edge": [rare(4), rare(9)]}),
            "chain": estimates({"mean": [rare(3), ""], "edge": [rare(3), ""]}),
        }
    )
    (rare_sign,), (few_checks,) = first.findings, second.findings
    assert (first.name, *rare_sign[:3]) == ("rare-sign", "Only 3 weights are negative.", 5, True)
    assert rare_sign.places == [
        "ring: mean, z, at n_trot = 1",
        "ring: edge, z, at n_trot = 1, 2",
        "chain: every observable, at n_trot = 1",
    ]
    assert few_checks == ("There are few checks.", 1, False, ["ring: mean, z, at n_trot = 1"], 0)


def test_each_lost_qubit_is_named_with_its_own_observable_and_the_advice_stands_once():
    warnings = {f"z{qubit}": [str(lost([((qubit, "Z"),)]))] * 2 for qubit in range(127)}
    (topic,) = shown_warnings({"ring": estimates(warnings)})
    assert (topic.tasks, len(topic.findings), topic.left_out) == (254, 127, 0)
    for qubit, finding in enumerate(topic.findings):
        assert f"the term Z{qubit}," in finding.text
        assert finding.places == [f"ring: z{qubit}, z, at n_trot = 1, 2"]
        assert f"{finding.text} {topic.advice}" == warnings[f"z{qubit}"][0].partition(" See ")[0]
    assert topic.advice


@pytest.mark.parametrize(
    ("topic", "one", "other", "findings"),
    [
        ("idle-qubits", "It lies on the qubits 1, 2.", "It lies on the qubits 1, 3.", 2),
        ("useless-weights", "The γ of Z1 Z2 is 40.", "The γ of Z1 Z3 is 40.", 2),
        ("useless-weights", "The γ of Z1 Z2 is 40.", "The γ of Z1 Z2 is 1.2e+03.", 1),
        ("rare-sign", "Only 3 weights are negative.", "Only 3 weights are positive.", 2),
        (
            "rare-sign",
            "Only 3 of the 1,000 weights are negative.",
            "Only 1 of the 90 weights is negative.",
            1,
        ),
        ("changing-results", "The instances 0 to 9 differ.", "The instances 50 to 59 differ.", 2),
        ("disagreeing-jobs", "Job 1 is 0.2 higher.", "Job 2 is 0.2 higher.", 2),
        (
            "disagreeing-jobs",
            "Job 1 is 0.2, or 6 error bars, off.",
            "Job 1 is 0.35, or 9 error bars, off.",
            1,
        ),
    ],
)
def test_warnings_are_merged_only_if_they_differ_in_nothing_but_size(topic, one, other, findings):
    (shown,) = shown_warnings({"ring": estimates({"mean": [pointing(one, topic), pointing(other, topic)]})})
    assert len(shown.findings) == findings


def test_a_task_keeps_the_terms_that_each_round_of_its_batch_has_lost():
    of_rounds = [lost([((qubit, "Z"),)]) for qubit in (0, 3)]
    assert _warning([of_rounds, of_rounds]) == " ".join(map(str, of_rounds))


def test_a_long_list_of_places_is_cut_and_counted():
    (shown,) = shown_warnings({f"e{number}": estimates({"mean": [FEW_CHECKS]}) for number in range(11)})
    (finding,) = shown.findings
    assert (finding.tasks, len(finding.places), finding.left_out) == (11, 8, 3)


def test_a_sound_study_has_none():
    assert shown_warnings({"ring": estimates({"mean": ["", ""]})}) == []
