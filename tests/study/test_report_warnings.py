"""The report shows each kind of warning once, with the tasks that have it."""

import xarray as xr

from cv4q.notices import pointing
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
    assert first[:4] == ("Only 3 weights are negative.", "rare-sign", 5, True)
    assert first.places == [
        "ring: mean, z, at n_trot = 1",
        "ring: edge, z, at n_trot = 1, 2",
        "chain: every observable, at n_trot = 1",
    ]
    assert second == ("There are few checks.", "few-checks", 1, False, ["ring: mean, z, at n_trot = 1"], 0)


def test_a_long_list_of_places_is_cut_and_counted():
    (shown,) = shown_warnings({f"e{number}": estimates({"mean": [FEW_CHECKS]}) for number in range(11)})
    assert (shown.tasks, len(shown.places), shown.left_out) == (11, 8, 3)


def test_a_sound_study_has_none():
    assert shown_warnings({"ring": estimates({"mean": ["", ""]})}) == []
