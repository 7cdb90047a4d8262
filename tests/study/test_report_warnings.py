"""The report shows each distinct warning once, with the tasks that have it."""

import pytest
import xarray as xr

from cv4q.quantum.checks.diagnostics import lost_diagnostic
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind
from cv4q.study.page.warnings import shown_warnings
from cv4q.study.task_warnings import task_warnings, warnings_as_json, warnings_as_text

FEW_CHECKS = Diagnostic(DiagnosticKind.FEW_CHECKS, "There are few checks.")


def rare(count):
    return Diagnostic(DiagnosticKind.RARE_SIGN, f"Only {count} weights are negative.")


def costly(term, gamma):
    remedy = f"The γ of {term} is {gamma}."
    return Diagnostic(DiagnosticKind.USELESS_WEIGHTS, "The weights are large.", remedy, subject=term)


def disagreeing(job, gap):
    return Diagnostic(DiagnosticKind.DISAGREEING_JOBS, f"Job {job} is {gap} higher.", subject=f"job {job}")


def unnamed(kind, *findings):
    return [Diagnostic(kind, finding) for finding in findings]


def estimates(diagnostics):
    """`diagnostics` has, for each observable and then each depth, a list of the task's diagnostics."""
    tasks = [
        (observable, n_trot, warnings_as_json(task_warnings([of_task])))
        for observable, by_depth in diagnostics.items()
        for n_trot, of_task in enumerate(by_depth, 1)
    ]
    observable, n_trot, stored = (("task", list(column)) for column in zip(*tasks, strict=True))
    basis = "task", ["z"] * len(tasks)
    return xr.Dataset({"diagnostics": stored}, {"observable": observable, "n_trot": n_trot, "basis": basis})


def test_a_warning_stands_once_whatever_its_numbers_and_its_neighbours():
    first, second = shown_warnings(
        {
            "ring": estimates({"mean": [[FEW_CHECKS, rare(3)], []], "edge": [[rare(4)], [rare(9)]]}),
            "chain": estimates({"mean": [[rare(3)], []], "edge": [[rare(3)], []]}),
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
    losses = [lost_diagnostic([((qubit, "Z"),)]) for qubit in range(127)]
    by_observable = {f"z{qubit}": [[loss], [loss]] for qubit, loss in enumerate(losses)}
    (topic,) = shown_warnings({"ring": estimates(by_observable)})
    assert (topic.tasks, len(topic.findings), topic.left_out) == (254, 127, 0)
    for qubit, finding in enumerate(topic.findings):
        assert f"the term Z{qubit}," in finding.text
        assert finding.places == [f"ring: z{qubit}, z, at n_trot = 1, 2"]
        assert f"{finding.text} {topic.advice}" == str(losses[qubit]).partition(" See ")[0]
    assert topic.advice


@pytest.mark.parametrize(
    ("one", "other", "findings"),
    [
        (*unnamed(DiagnosticKind.IDLE_QUBITS, "It lies on qubits 1, 2.", "It lies on qubits 1, 3."), 2),
        (
            *unnamed(DiagnosticKind.CHANGING_RESULTS, "Instances 0 to 9 differ.", "Instances 5 to 9 differ."),
            2,
        ),
        (*unnamed(DiagnosticKind.DISAGREEING_JOBS, "Job 1 is higher.", "Job 2 is higher."), 2),
        (*unnamed(DiagnosticKind.RARE_SIGN, "Only 3 of 1,000 are negative.", "Only 1 of 90 is negative."), 1),
        (costly("Z1 Z2", 40), costly("Z1 Z3", 40), 2),
        (costly("Z1 Z2", 40), costly("Z1 Z2", 1200), 1),
        (disagreeing(1, 0.2), disagreeing(2, 0.2), 2),
        (disagreeing(1, 0.2), disagreeing(1, 0.35), 1),
        (rare(3).in_round("job 0"), rare(3).in_round("job 1"), 2),
        (rare(3).in_round("job 0"), rare(4).in_round("job 0"), 1),
    ],
)
def test_warnings_are_merged_only_if_they_differ_in_nothing_but_size(one, other, findings):
    (shown,) = shown_warnings({"ring": estimates({"mean": [[one], [other]]})})
    assert len(shown.findings) == findings


def test_a_task_keeps_the_terms_that_each_round_of_its_batch_has_lost():
    of_rounds = [lost_diagnostic([((qubit, "Z"),)]) for qubit in (0, 3)]
    assert warnings_as_text(task_warnings([of_rounds, of_rounds])) == " ".join(map(str, of_rounds))


def test_a_long_list_of_places_is_cut_and_counted():
    (shown,) = shown_warnings({f"e{number}": estimates({"mean": [[FEW_CHECKS]]}) for number in range(11)})
    (finding,) = shown.findings
    assert (finding.tasks, len(finding.places), finding.left_out) == (11, 8, 3)


def test_a_sound_study_has_none():
    assert shown_warnings({"ring": estimates({"mean": [[], []]})}) == []
