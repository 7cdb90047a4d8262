import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cv4q
from cv4q.cli.main import main
from cv4q.statistics.methods import METHODS

Q = [[1.1234567, -0.1234567], [0.6, 0.7345678, -0.3345678], [1.2, -0.2]]
P = [[0.8, 0.2], [1 / 3] * 3, [0.75, 0.25]]
TERMS = {"s0": ["I", "X"], "Größe": ["NA", "01", "1"], "2": ["2", "1"]}
QPD = cv4q.QPD(Q)
K = QPD.sample(300, seed=1)
X = np.c_[0.8 ** K.sum(axis=1), np.cos(K[:, 0] + 0.3 * K[:, 1])] + np.random.default_rng(1).normal(
    0, 0.03, (300, 2)
)
NAMES = ["Z0 Z1", "=1+1"]
BOTH = ("samples.csv", "--qpd", "qpd.csv")


def qpd_frame(p=None):
    frame = pd.DataFrame([(site, term) for site in TERMS for term in TERMS[site]], columns=["site", "term"])
    return frame.assign(q=np.concatenate(Q), **({} if p is None else {"p": np.concatenate(p)}))


def samples_frame(k=K):
    sites = {site: np.array(terms)[column] for (site, terms), column in zip(TERMS.items(), k.T, strict=True)}
    return pd.DataFrame({**dict(reversed(sites.items())), **dict(zip(NAMES, X.T, strict=True))})


def weights_frame():
    return samples_frame()[NAMES].assign(Weight=QPD.weights(K))


def dataset():
    variables = {
        "k": (("instance", "site"), K),
        "q": (("site", "term"), QPD.q),
        "p": (("site", "term"), QPD.p),
    }
    return xr.Dataset({**variables, "x": (("instance", "observable"), X)}, {"observable": NAMES}).copy(
        deep=True
    )


def save(frame, name="samples.csv", **options):
    frame.to_csv(name, **{"index": False, **options})


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(qpd_frame(), "qpd.csv")
    save(samples_frame())


@pytest.fixture
def check(capsys):
    """Run the command, compare its JSON with the library's results, and return what it said on stderr."""

    def check(*words, expected=None, names=NAMES):
        assert main(["estimate", *words, "--json"]) == 0
        out, err = capsys.readouterr()
        results = expected or [cv4q.estimate(QPD, K, X)]
        assert json.loads(out) == [
            {"observable": name, "method": result.method}
            | {f: pytest.approx(getattr(result, f)[i], rel=1e-9) for f in ("value", "stderr", "daf", "sorp")}
            for i, name in enumerate(names)
            for result in results
        ]
        return err

    return check


@pytest.fixture
def refusal(capsys):
    def refusal(*words):
        assert main(["estimate", *words]) == 2
        out, err = capsys.readouterr()
        assert not out
        return err

    return refusal


@pytest.mark.parametrize("method", [name for name, method in METHODS.items() if not method.uses_cones])
def test_every_method_equals_the_library(check, method):
    assert not check(*BOTH, "--method", method, expected=[cv4q.estimate(QPD, K, X, method)])


@pytest.mark.parametrize(
    "options",
    [
        {"sep": "\t", "encoding": "utf-16"},
        {"sep": ";", "decimal": ",", "encoding": "cp1252", "lineterminator": "\r\n"},
        {"encoding": "utf-8-sig", "index": True},
        {"index": True, "index_label": "index"},
        {"index": True, "index_label": "X", "quoting": 2},
        {"index": True, "index_label": "number"},
        {"index": True, "index_label": False, "sep": " ", "quoting": 2},
    ],
)
def test_tables_as_people_save_them(check, options):
    save(qpd_frame().rename(columns=str.upper).iloc[[0, 2, 5, 1, 3, 6, 4]], "qpd.csv", **options)
    save(samples_frame(), **options)
    check(*BOTH)


def test_whole_terms_as_floats_and_a_column_of_remarks(check):
    save(samples_frame().astype({"2": float}).assign(backend="ibm_hanoi"))
    assert "ignoring 'backend'" in check(*BOTH)


def test_a_given_p_is_used_even_if_rounded(check):
    qpd = cv4q.QPD(Q, P)
    k = qpd.sample(300, seed=2)
    save(samples_frame(k).assign(weight=qpd.weights(k)))
    save(qpd_frame(P), "qpd.csv")
    assert not check(*BOTH, expected=[cv4q.estimate(qpd, k, X)])
    save(qpd_frame(P).round({"p": 3}), "qpd.csv")
    assert "scaled to fit" in check(*BOTH, expected=[cv4q.estimate(qpd, k, X)])


def test_the_default_p_is_recognised_when_rounded(check):
    save(qpd_frame([np.abs(q) / np.abs(q).sum() for q in Q]).round({"p": 3}), "qpd.csv")
    assert "unrounded values are used" in check(*BOTH)


@pytest.mark.parametrize("form", ["{!r}", "{:.1f}", "{:.4g}", "{:.2e}"])
def test_rounded_weights_pass_the_cross_check(check, form):
    save(samples_frame().assign(WEIGHT=[form.format(w) for w in QPD.weights(K).tolist()]))
    assert not check(*BOTH)


@pytest.mark.parametrize("factor", [-1, 1.001])
def test_one_wrong_weight_fails_the_cross_check(refusal, factor):
    save(samples_frame().assign(weight=QPD.weights(K) * np.where(np.arange(300) == 7, factor, 1)))
    assert "line 9, column 'weight'" in refusal(*BOTH)


def test_exact_weights_show_that_the_qpd_is_rounded(capsys):
    save(samples_frame().assign(weight=QPD.weights(K)))
    save(qpd_frame().round(3), "qpd.csv")
    assert main(["estimate", *BOTH]) == 0
    assert "which its rounding can explain" in capsys.readouterr().err


def test_a_rounded_qpd_is_refused_where_its_rounding_shows_beside_the_error_bar(refusal, capsys):
    k = QPD.sample(30_000, seed=1)
    sites = {site: np.array(terms)[column] for (site, terms), column in zip(TERMS.items(), k.T, strict=True)}
    save(
        pd.DataFrame(sites).assign(
            weight=QPD.weights(k), Z0=np.random.default_rng(1).normal(0.9, 1e-3, len(k))
        )
    )
    assert main(["estimate", *BOTH]) == 0
    capsys.readouterr()
    save(qpd_frame().round(3), "qpd.csv")
    assert "would move 'Z0' by" in refusal(*BOTH)


def test_weights_alone_give_every_method_that_they_allow(check, refusal):
    expected = [cv4q.estimate(QPD, K, X, method) for method in ("basic", "centered", "cv1")]
    save(weights_frame(), index=True)
    assert "record the term drawn at each site" in check("samples.csv", expected=expected)
    check("samples.csv", "--method", "centered", expected=expected[1:2])
    assert "needs the QPD" in refusal("samples.csv", "--method", "cv2")

    save(weights_frame().assign(Weight=QPD.weights(K) / 2))
    halved = cv4q.estimate(cv4q.QPD([*Q, [0.5]]), np.c_[K, np.zeros(300, int)], X, "cv1")
    check("samples.csv", "--mean-weight", "0.5", "--method", "cv1", expected=[halved])


def test_an_unlabelled_row_of_totals_is_refused(refusal):
    save(pd.concat([weights_frame(), weights_frame().sum().to_frame().T]))
    assert "line 302: this row is the sum" in refusal("samples.csv")


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("count", 2, "merged instances"),
        ("instance", np.arange(300) % 150, "each row is read as a draw of its own"),
    ],
)
def test_warnings_go_to_stderr(capsys, column, value, message):
    save(samples_frame().assign(**{column: value}))
    assert main(["estimate", *BOTH]) == 0
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "row", "column", "value", "message"),
    [
        ("samples", 3, "s0", "Y", "samples.csv, line 5, column 's0': 'Y' is no term"),
        ("samples", 3, "s0", "", "line 5, column 's0': the cell is empty"),
        ("samples", 3, "Größe", "1.0", "'1.0' is no term"),
        ("samples", 3, "=1+1", np.nan, "line 5, column '=1+1': the cell is empty"),
        ("samples", 3, "=1+1", 1e200, "too large"),
        ("samples", slice(None), "s3", "I", "Add that site to the QPD"),
        ("samples", slice(None), "s3", K[:, 0] + 1, "Add that site to the QPD"),
        ("qpd", 1, "term", "I", "line 3, column 'term': site 's0' has the term 'I' on line 2"),
        ("qpd", 1, "site", "s9", "lacks the column 's9'"),
        ("qpd", 1, "q", 0, "column 's0': 'X' has p = 0"),
        ("qpd", slice(0, 1), "q", 0, "line 2, column 'q': every q of this site is 0"),
        ("qpd", slice(None), "prob", 0.5, "name it 'p'"),
        ("with p", 1, "p", 0, "line 3, column 'p': p is 0 where q is not"),
        ("with p", 1, "p", -0.2, "line 3, column 'p': a probability cannot be negative"),
        ("with p", 1, "p", 0.199, "p of site 's0' sums to 0.999"),
    ],
)
def test_a_bad_cell_is_named(refusal, name, row, column, value, message):
    frame = {"samples": samples_frame(), "qpd": qpd_frame(), "with p": qpd_frame(P)}[name]
    frame.loc[row, column] = value
    save(frame, "samples.csv" if name == "samples" else "qpd.csv")
    assert message in refusal(*BOTH)


def test_observables_are_chosen_from_netcdf_too(capsys):
    dataset().to_netcdf("a.nc")
    assert main(["estimate", "a.nc", "--json", "--observables", "=1+1"]) == 0
    (row,) = json.loads(capsys.readouterr().out)
    assert (row["observable"], row["value"]) == (
        "=1+1",
        pytest.approx(cv4q.estimate(QPD, K, X[:, 1]).value),
    )


def test_signs_with_the_option_gamma_on_a_chosen_sheet(check, refusal):
    signs = samples_frame()[NAMES].assign(sign=np.sign(QPD.weights(K))).rename(columns={"=1+1": "b"})
    with pd.ExcelWriter("a.xlsx") as book:
        signs[::-1][:50].to_excel(book, sheet_name="old")
        signs.to_excel(book, sheet_name="new")
    assert "choose with --sheet" in refusal("a.xlsx")
    assert "pass --gamma" in refusal("a.xlsx", "--sheet", "new")
    assert "above 0" in refusal("a.xlsx", "--sheet", "new", "--gamma", "-2")
    words = ("a.xlsx", "--sheet", "NEW", "--gamma", str(QPD.gamma), "--method", "cv1")
    check(*words, expected=[cv4q.estimate(QPD, K, X, "cv1")], names=["Z0 Z1", "b"])


def test_other_refusals(refusal):
    assert "give the QPD with --qpd" in refusal("samples.csv")
    assert "Cannot read gone.csv" in refusal("gone.csv")
    assert "--mean-weight is for weights alone" in refusal(*BOTH, "--mean-weight", "1")
    save(samples_frame()[:3])
    assert "at least 4 instances" in refusal(*BOTH)
    save(samples_frame()[list(TERMS)], index=True)
    assert "no observable" in refusal(*BOTH)


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_netcdf_with_swapped_axes_and_padding(check, form):
    data = dataset().assign(weight=("instance", QPD.weights(K).astype(np.float32)))
    data.assign(q=data.q.where(data.q != 0)).transpose("observable", "term", "site", "instance").to_netcdf(
        "samples.dat", format=form
    )
    assert not check("samples.dat")
    data.assign(weight=("instance", QPD.weights(K)))[["x", "weight"]].to_netcdf("w.nc", format=form)
    check("w.nc", "--method", "cv1", expected=[cv4q.estimate(QPD, K, X, "cv1")])


@pytest.mark.parametrize(
    ("change", "encoding", "message"),
    [
        (lambda d: d, {"k": {"_FillValue": 0}}, "without _FillValue=0"),
        (lambda d: d.assign(x=d.x.where(d.instance != 5)), {}, "x[instance 5, observable 0] is missing"),
        (lambda d: d.assign(k=d.k + 1), {}, "indices start at 0"),
        (lambda d: d.assign(k=d.k.astype(str)), {}, "k must hold real numbers"),
        (lambda d: d.rename(site="gate"), {}, "q has the axes (gate, term)"),
        (lambda d: d.drop_vars("q"), {}, "no variable q"),
        (lambda d: d.assign(weight=("instance", -QPD.weights(K))), {}, "weight[instance 0]"),
    ],
)
def test_netcdf_refusals(refusal, change, encoding, message):
    change(dataset()).to_netcdf("a.nc", encoding=encoding)
    assert message in (said := refusal("a.nc")) and "a.nc" in said


def test_output_files(check, refusal):
    expected = cv4q.estimate(QPD, K, X)
    check(*BOTH, "--output", "out.csv")
    check(*BOTH, "--output", "out.nc")
    table, data = pd.read_csv("out.csv"), xr.load_dataset("out.nc").sel({"method": "cv2"})
    assert list(table.observable) == ["Z0 Z1", "'=1+1"] and list(data.observable) == NAMES
    for written in (table, data):
        np.testing.assert_allclose([written["value"], written["stderr"]], [expected.value, expected.stderr])

    before = Path("qpd.csv").read_bytes()
    Path("link.csv").symlink_to("qpd.csv")
    assert "would overwrite the input" in refusal(*BOTH, "--output", "link.csv")
    assert "must end in .csv or .nc" in refusal(*BOTH, "--output", "out.xlsx")
    assert "Cannot write" in refusal(*BOTH, "--output", "gone/out.csv")
    assert Path("qpd.csv").read_bytes() == before


def test_indices_that_cannot_have_been_drawn_are_refused(refusal):
    save(samples_frame().assign(s0="X"))
    assert "implausible under p" in refusal(*BOTH)


def test_an_infinite_daf_is_null(capsys):
    save(samples_frame()[list(TERMS)].assign(two=2.0))
    assert main(["estimate", *BOTH, "--json", "--method", "centered"]) == 0
    (row,) = json.loads(capsys.readouterr().out)
    assert (row["value"], row["stderr"], row["daf"], row["sorp"]) == (
        pytest.approx(2),
        0,
        None,
        100,
    )


def test_a_table_loads_no_heavy_package():
    heavy = "{'qiskit', 'snakemake', 'pandas', 'netCDF4', 'numba', 'matplotlib', 'openpyxl'}"
    code = f"import sys; from cv4q.cli.main import main; print(main(), {heavy} & set(sys.modules))"
    printed = subprocess.check_output([sys.executable, "-c", code, "estimate", *BOTH], text=True)
    assert printed.endswith("0 set()\n")
