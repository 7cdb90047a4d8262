import numpy as np

from cv4q.files.writing import write_csv


def test_numbers_stay_numbers_and_formulas_become_text(tmp_path):
    rows = [["=1+1", -0.1, np.int8(-3)], ["-Z0, Z1", np.float64(1 / 3), np.nan], ["λ", np.inf, None]]
    write_csv(tmp_path / "a.csv", ["@name", "a", "b"], rows)
    assert (tmp_path / "a.csv").read_text(encoding="utf-8").splitlines() == [
        "'@name,a,b",
        "'=1+1,-0.1,-3",
        '"\'-Z0, Z1",0.3333333333333333,',
        "λ,inf,",
    ]
