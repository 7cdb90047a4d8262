"""Every shape and format of a samples table gives the same instances, or a refusal that says why."""

import io
import pickle
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io

import cv4q
from cv4q.files.samples.read import read_samples
from cv4q.files.samples.recorded import Choices
from cv4q.files.tables import read as table_reader

Q = [[1.2, -0.2], [1.25, -0.25]]
QPD = cv4q.QPD(Q)
N = 60
K = QPD.sample(N, seed=3)
W = QPD.weights(K)
SHOTS = np.random.default_rng(3).integers(2, 9, N)
INSTANCE = np.repeat(np.arange(N), SHOTS)
OUTCOMES = np.random.default_rng(4).choice([1, -1], (len(INSTANCE), 2), p=[0.7, 0.3])
X = np.array([OUTCOMES[instance == INSTANCE].mean(axis=0) for instance in range(N)])
NAMES = ["Z0", "Z1"]
NO_TEXT = "compressed or no text file.*CSV"
QPD_TABLE = pd.DataFrame({"site": list("aabb"), "term": list("IXIX"), "q": np.ravel(Q)})

DRAWS = {
    "weight": {"weight": W},
    "sign and γ": {"Sign": np.sign(W).astype(int), "γ": QPD.gamma},
    "all three": {"weights": W, "total_sign": np.where(W > 0, "+", "-"), "gamma": round(QPD.gamma, 1)},
    "terms": {"a": np.array(["I", "X"])[K[:, 0]], "b": np.array(["I", "X"])[K[:, 1]], "sign": np.sign(W)},
}


def wide(draws="weight"):
    return pd.DataFrame({**DRAWS[draws], "Z0": X[:, 0], "Z1": X[:, 1]})


def per_shot(draws="weight"):
    rows = wide(draws).iloc[INSTANCE].assign(Z0=OUTCOMES[:, 0], Z1=OUTCOMES[:, 1])
    return rows.reset_index(names="instance")


def melted(frame, name="observable"):
    return frame.melt([column for column in frame if column not in NAMES], var_name=name)


def histogram(draws, name):
    rows = per_shot(draws)
    return rows.groupby(list(rows)).size().reset_index(name=name)


SHAPES = {
    "wide": wide,
    "complex": lambda d: wide(d).astype({"Z0": complex}).assign(Z1=X[:, 1] + 1e-17j),
    "long": lambda d: melted(wide(d).reset_index(names="instance")).assign(stderr=0.1),
    "long without numbers": lambda d: melted(wide(d), None),
    "long by instance": lambda d: melted(wide(d).reset_index(names="id"), "pauli").sort_values(
        ["id", "pauli"]
    ),
    "per shot": lambda d: per_shot(d).assign(n_shots=SHOTS[INSTANCE], time=np.arange(len(INSTANCE)) / 8),
    "per shot, mixed": lambda d: (
        per_shot(d).assign(shot=lambda f: f.groupby("instance").cumcount()).sort_values(["shot", "instance"])
    ),
    "per shot, numbered as shots": lambda d: per_shot(d).assign(
        shots=lambda f: f.groupby("instance").cumcount()
    ),
    "per shot, by circuit": lambda d: per_shot(d).rename(columns={"instance": "circuit_id"}),
    "long and per shot": lambda d: melted(per_shot(d)),
    "counts": lambda d: histogram(d, "count"),
    "batches": lambda d: histogram(d, "shots"),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    QPD_TABLE.to_csv("qpd.csv", index=False)


def read(source, qpd=None, **choices):
    """The samples, and all warnings as one text."""
    if isinstance(source, pd.DataFrame):
        source.to_csv("s.csv", index=False)
        source = "s.csv"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        samples = read_samples(source, qpd, Choices(**choices))
    return samples, " ".join(str(warning.message) for warning in caught)


def check(source, qpd=None, names=NAMES, **choices):
    samples, said = read(source, qpd, **choices)
    assert samples.observables == names
    np.testing.assert_allclose(samples.x, X, atol=1e-9)
    np.testing.assert_allclose(
        samples.qpd.weights(samples.k) if hasattr(samples, "k") else samples.weights, W
    )
    return said


@pytest.mark.parametrize("draws", DRAWS)
@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_gives_the_same_instances(shape, draws):
    check(SHAPES[shape](draws), "qpd.csv" if draws == "terms" else None)


def test_columns_that_are_no_observables_are_left_out_by_name():
    names = (
        "shots, n_shots, numShots, Number of shots, time, Time (s), timestamp, runtime_ms, duration, "
        "t, stderr, variance, ci_low, seed, job_id, sign_3, num_samples, n_insertions, usage, "
        "Std. Error, Z0_err, err_Z1, Z0 std, dZ0, sigma_Z0, Z1_sem, Z0err"
    )
    for name in names.split(", "):
        assert repr(name) in check(wide().assign(**{name: np.r_[np.nan, np.arange(1, N) / 7]})), name


@pytest.mark.parametrize(
    "name", ["weight_1", "nearest_2", "sigma_z", "energy", "parity", "observable", "dimer"]
)
def test_names_of_observables_stay_observables(name):
    assert not check(wide().rename(columns={"Z1": name}), names=["Z0", name])


def test_choosing_overrules_names_and_skips_bad_columns():
    frame = wide().rename(columns={"Z1": "variance"}).assign(other=np.r_[np.nan, np.ones(N - 1)])
    check(frame, names=["Z0", "variance"], observables=["z0,variance"])
    with pytest.raises(ValueError, match="no observable 'weight'; it has 'Z0', 'variance', 'other'"):
        read(frame, observables=["weight"])
    samples, _ = read(SHAPES["long"]("weight")[:-1], observables=["Z0"])
    np.testing.assert_allclose(samples.x, X[:, :1])


def test_the_long_format_leaves_out_melted_error_bars():
    frame = wide().assign(Z0_err=0.1, shots=8).reset_index().melt(["index", "weight"])
    assert "the rows of 'Z0_err' (error bars), 'shots'" in check(frame)


def test_a_nameless_index_can_number_the_instances():
    per_shot().set_index("instance").rename_axis(None).to_csv("s.csv")
    assert "into 60 instances" in check("s.csv")


@pytest.mark.parametrize(("name", "warns"), [("index", False), ("instance", True)])
def test_joined_tables_are_not_averaged(name, warns):
    assert ("has repeats" in check(wide().assign(**{name: np.arange(N) % 30}))) == warns


@pytest.mark.parametrize("draws", ["weight", "terms"])
@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (lambda d: wide(d).iloc[np.repeat(np.arange(N), 3)], "blocks of 3"),
        (lambda d: wide(d).iloc[np.repeat(np.arange(20), 100)], "blocks of 100"),
        (
            lambda d: per_shot(d).drop(columns="instance").iloc[np.repeat(np.arange(len(INSTANCE)), 3)[1:]],
            "single",
        ),
        (
            lambda d: per_shot(d).rename(columns={"instance": "run"}).sample(frac=1, random_state=1),
            "'run' have",
        ),
    ],
)
def test_shots_that_no_column_assigns_to_their_instances_are_refused(rows, message, draws):
    qpd, frame = "qpd.csv" if draws == "terms" else None, rows(draws)
    with pytest.raises(ValueError, match=f"{message}.*Add a column 'instance'"):
        read(frame, qpd)
    assert len(read(frame.assign(instance=np.arange(len(frame))), qpd)[0].x) == len(frame)


@pytest.mark.parametrize("order", [None, "weight", "Z0"])
def test_independent_single_shots_are_taken_in_any_order(order):
    rng = np.random.default_rng(1)
    for size in (30, 100, 1000) * 10:
        weights = QPD.weights(QPD.sample(size, rng))
        outcomes = np.sign(weights) * rng.choice([1, -1], size, p=[0.8, 0.2])
        frame = pd.DataFrame({"weight": weights, "Z0": outcomes, "run": rng.integers(3, size=size)})
        assert len(read(frame.sort_values(order, kind="stable") if order else frame)[0].x) == size


def test_the_depth_of_each_sampled_circuit_is_no_setting():
    assert "describe each sampled circuit" in check(wide().assign(depth=10 + K.sum(axis=1)))


def test_an_angle_named_gamma_is_left_out():
    assert "This column is not used" in check(wide().assign(gamma=0.4))


def test_a_site_that_the_qpd_lacks_is_refused_whatever_its_labels():
    with pytest.raises(ValueError, match="'c' holds term labels, but is no site"):
        read(wide("terms").assign(c=np.array(["I", "ZZ"])[K[:, 0]]), "qpd.csv")
    QPD_TABLE.assign(term=[0, 1, 0, 1]).to_csv("qpd.csv", index=False)
    frame = wide("terms").assign(a=K[:, 0], b=K[:, 1], c=K[::-1, 0])
    with pytest.raises(ValueError, match=r"'c' holds term labels.*--observables"):
        read(frame, "qpd.csv")
    assert read(frame, "qpd.csv", observables=["z0,C"])[0].observables == ["Z0", "c"]


def test_a_qpd_whose_signs_or_gamma_stand_apart_is_refused():
    q, gammas = np.ravel(Q), np.repeat(np.abs(Q).sum(axis=1), 2)
    for columns, message in [
        ({"q": np.abs(q), "sign": np.sign(q)}, "Give q its sign"),
        ({"q": q / gammas, "gamma": gammas}, "Multiply q by its site's γ"),
    ]:
        QPD_TABLE.assign(**columns).to_csv("qpd.csv", index=False)
        with pytest.raises(ValueError, match=message):
            read(wide("terms"), "qpd.csv")
    QPD_TABLE.assign(sign=np.sign(q), gamma=gammas).to_csv("qpd.csv", index=False)
    check(wide("terms"), "qpd.csv")


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (wide().assign(Z1=X[:, 1] + 0.01j), "line 2, column 'Z1'.*has an imaginary part"),
        (wide("sign and γ").assign(Sign=W < 0), "is not .1 or -1. Tools differ"),
        (wide("sign and γ").drop(columns="γ"), "signs but no γ"),
        (wide("sign and γ").assign(γ=-2), "γ must be above 0"),
        (wide("sign and γ").assign(norm=2), "both 'γ' and 'norm'"),
        (wide().assign(weight=np.abs(W), sign=np.sign(W)), "name it 'gamma'"),
        (wide().assign(weight=np.sign(W), gamma=2.1), "name it 'sign'"),
        (wide("all three").assign(gamma=4.4), "γ is 4.4, but its weight is"),
        (wide().assign(gamma=4.4), "γ is 4.4, but its weight is"),
        (wide("sign and γ").assign(γ=np.repeat([2.1, 3], N // 2)), "line 32, column 'γ'.*has one γ"),
        (pd.concat([wide().assign(weight=W * n, gamma=QPD.gamma * n) for n in (1, 2)]), "has one γ"),
        (wide().assign(n_trot=np.arange(N) % 7), "line 3, column 'n_trot': the rows differ in this setting"),
        (wide().assign(depth=np.arange(N) // 25), "average over 3 experiments"),
        (wide().assign(count=SHOTS), "give each draw a row.*name it 'shots'"),
        (wide().assign(instance=np.arange(N) // 2), "their weights or terms differ"),
        (SHAPES["per shot, mixed"]("weight").drop(columns="instance"), "a row per shot, but does not say"),
        (SHAPES["long"]("weight").drop(N + 7), "line 9: this instance has no row for 'Z1'"),
        (melted(wide())[:-1], "a row per observable, but does not say"),
        (melted(wide()).rename(columns={"value": "a"}).assign(b=0.5), "Name that column 'value'"),
        (
            pd.concat([wide().reset_index(names="instance").assign(time=t) for t in (0.1, 0.2)]),
            "values of 'time'",
        ),
        (pd.concat([wide().reset_index(names="instance").assign(θ=t) for t in (0, 1)]), "values of 'θ'"),
        (per_shot().assign(Z0=1e308), "too large to add up"),
        (histogram("weight", "count").assign(count=0), "cannot be a number of shots"),
        (wide()[["weight"]].assign(shots=8), "no observable.*'shots' .numbers of shots"),
    ],
)
def test_what_is_ambiguous_is_refused(frame, message):
    with pytest.raises(ValueError, match=message):
        read(frame)


def test_signs_are_held_against_the_terms():
    with pytest.raises(ValueError, match=r"line 2, column 'sign'.*the weight of its terms"):
        read(wide("terms").assign(sign=-np.sign(W)), "qpd.csv")


@pytest.mark.parametrize("shape", ["wide", "complex", "long and per shot"])
@pytest.mark.parametrize("orient", ["columns", "index", "records", "split", "table", "lines"])
def test_json_of_pandas(orient, shape):
    options = {"orient": "records", "lines": True} if orient == "lines" else {"orient": orient}
    SHAPES[shape]("terms").assign(date=pd.Timestamp("2025-01-02")).to_json("s", date_format="iso", **options)
    QPD_TABLE.to_json("qpd", **options)
    check("s", "qpd")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[[1.5, 0.5], [1.5, 0.25]]", "orient='values'"),
        ('{"weight": [1, 2], "x": [1]}', "'x' has 1 values, but the first has 2"),
        ('{"weight": [1], "x": [1], "x": [2]}', "the key 'x' appears twice"),
        ('{"weight": 1, "x": 1}\n{"weight": 1}', "row 2, column 'x': the cell is empty"),
        ('{"weight": 1, "x": 1}\n{"weight": 1,', "line 2, column 14: this is not valid JSON"),
        ("[" * 100_000, "nested too deeply"),
        ("".join(f'{{"c{n}": 1}}\n' for n in range(6000)), "the limit is"),
    ],
    ids=range(7),
)
def test_bad_json(text, message):
    Path("s").write_text(text)
    with pytest.raises(ValueError, match=message):
        read("s")


def test_a_workbook_with_a_title_and_both_tables():
    with pd.ExcelWriter("s.xlsx") as book:
        pd.DataFrame({"notes": ["weight of\nthe run"]}).to_excel(book, sheet_name="Notes")
        QPD_TABLE.to_excel(book, sheet_name="QPD", index=False)
        wide("terms").assign(when=pd.Timestamp("2025-01-02")).to_excel(
            book, sheet_name="Run", startrow=2, startcol=1
        )
        book.sheets["Run"]["A1"] = 'Run "7", a and b'
    assert "reading the sheet 'Run', not 'Notes', 'QPD'" in check("s.xlsx", "s.xlsx")
    with pytest.raises(ValueError, match="no sheet 'Data', only 'Notes', 'QPD', 'Run'"):
        read("s.xlsx", sheet="Data")


def test_a_workbook_names_a_bad_cell_and_has_a_limit(monkeypatch):
    wide().assign(Z1=np.r_[1, 1, np.nan, np.ones(N - 3)]).to_excel("s.xlsx", index=False)
    with pytest.raises(ValueError, match="sheet 'Sheet1', row 4, column 'Z1': the cell is empty"):
        read("s.xlsx")
    monkeypatch.setattr(table_reader, "MAX_SHEET_CELLS", 100)
    with pytest.raises(ValueError, match="limit of 100 cells"):
        read("s.xlsx")


@pytest.mark.parametrize(
    ("arrays", "qpd"),
    [
        ({"weight": W, "Z0": X[:, 0], "Z1": X[:, 1], "shots": 8}, None),
        ({"weights": W, "x": X, "observables": NAMES, "stderr": X}, None),
        (
            {
                "signs": np.sign(W),
                "gamma": QPD.gamma,
                "values": X.T + 0j,
                "observables": np.array(NAMES, "S"),
            },
            None,
        ),
        ({"k": K, "q": Q, "p": QPD.p, "x": X, "observable": NAMES, "weight": W}, None),
        ({"K": K, "X": X, "observable": NAMES}, "qpd.csv"),
    ],
)
def test_numpy_archives(arrays, qpd):
    np.savez_compressed("s.npz", **arrays)
    check("s.npz", qpd)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"arr_0": W, "arr_1": X}, "lacks the array 'weight'; it has 'arr_0', 'arr_1'"),
        ({"table": wide().to_records(index=False)}, "lacks the array 'weight'; it has 'table'"),
        ({"weight": W, "x": X.astype(object)}, "pickled Python objects"),
        ({"weight": W, "x": X[1:]}, r"x has the shape \(59, 2\)"),
        ({"weight": W, "x": X[1:, 0]}, r"x has the shape \(59,\)"),
        ({"weight": W, "a": X, "b": X}, "if a holds the results, name it x"),
        ({"k": K + 1, "q": Q, "x": X}, "indices start at 0"),
        ({"k": K, "q": Q, "x": X, "weight": -W}, "row 1, column 'weight'"),
        ({"k": K, "q": Q, "x": X, "probs": QPD.p}, "name it p"),
    ],
)
def test_bad_numpy_archives(arrays, message):
    np.savez("s.npz", **arrays)
    with pytest.raises(ValueError, match=f"s.npz.*{message}"):
        read("s.npz")


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return content.getvalue()


def saved(save, value):
    save(content := io.BytesIO(), value)
    return content.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: pickle.dumps(wide()), NO_TEXT),
        (lambda: saved(np.save, X), NO_TEXT),
        (lambda: saved(scipy.io.savemat, {"x": X}), NO_TEXT),
        (lambda: b"PAR1\x15\x04 data\x06\0\0\0PAR1", NO_TEXT),
        (lambda: b"ARROW1\0\0", NO_TEXT),
        (lambda: b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(16), NO_TEXT),
        (lambda: zipped({"mimetype": "", "content.xml": ""}), NO_TEXT),
        (lambda: zipped({"s.csv": ""}), NO_TEXT),
        (lambda: saved(lambda file, frame: frame.to_stata(file), wide()), NO_TEXT),
        (lambda: wide().to_html().encode(), "header"),
        (lambda: wide().to_markdown().encode(), "line 2, column 'weight'"),
        (lambda: wide().to_latex().encode(), "the row has"),
        (lambda: zipped({"xl/workbook.xml": "<"}), "damaged"),
        (lambda: zipped({"xl/workbook.xml": '<!DOCTYPE a [<!ENTITY b "c">]>'}), "XML entities"),
        (lambda: zipped({"xl/workbook.xml": bytes(2**26 + 1)}), "unpacks to more than 64 MiB"),
        (
            lambda: zipped({"x.npy": saved(np.save, X).replace(b"2), }" + b" " * 9, b"2000000000), }")}),
            "damaged",
        ),
    ],
)
def test_other_formats_are_refused(content, message):
    Path("s.csv").write_bytes(content())
    with pytest.raises(ValueError, match=f"s.csv.*{message}"):
        read("s.csv")
