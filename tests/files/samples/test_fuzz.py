"""Whatever a file holds, the readers of samples and QPDs give finite numbers or an error that names it."""

import io
import json
import warnings
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cv4q.files.samples.read import read_samples
from cv4q.files.samples.recorded import Choices

NAMES = [
    "weight",
    "sign",
    "gamma",
    "instance",
    "index",
    "shot",
    "shots",
    "count",
    "observable",
    "value",
    "pauli",
]
NAMES += ["x", "X", "Z0", "Z0_err", "time", "a", "k", "q", "p", "site", "term", "", "data", "columns", "real"]
ODD = [
    "",
    "nan",
    "1e999",
    "0e99999999999999999999",
    "1e-320",
    "1e308",
    "1,5",
    "(1+0j)",
    "1j",
    "-",
    "+",
    "I",
    "Z0",
]
ODD += ["Total", '"', "#", "٣", "²", "9" * 5000, "1_0", "True", "\t", "\ud800"]
cells = st.sampled_from([1, -1, 0, 2, 1.5, -1.5, 0.25]) | st.sampled_from(ODD) | st.text(max_size=3)
values = st.recursive(
    cells | st.none() | st.booleans(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(NAMES), inner, max_size=3),
    max_leaves=8,
)


@st.composite
def tables(draw):
    """A header and rows. Most columns are plausible, so that the readers get past their first checks."""
    header = draw(st.sampled_from([["weight"], ["sign", "gamma"], ["a"], ["site", "term", "q"]]))
    header = header + draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=4, unique=True))
    pools = st.sampled_from([[1, -1], [1], [0, 1, 2], [0.5, 1.5], ["I", "X"]]) | st.lists(
        cells, min_size=1, max_size=3
    )
    row = st.tuples(*(st.sampled_from(draw(pools)) for _ in header))
    return header, draw(st.lists(row, max_size=18))


def as_csv(header, rows):
    return "\n".join(";".join(map(str, row)) for row in [header, *rows]).encode(errors="replace")


def as_json(header, rows):
    return json.dumps([dict(zip(header, row, strict=True)) for row in rows]).encode()


def as_npz(header, rows):
    arrays = {name: np.array([row[column] for row in rows]) for column, name in enumerate(header)}
    np.savez(content := io.BytesIO(), **{n: np.c_[a, a] if n in "kqpX" else a for n, a in arrays.items()})
    return content.getvalue()


def as_xlsx(header, rows):
    book = openpyxl.Workbook()
    for row in [header, *rows]:
        book.active.append([cell if str(cell).isprintable() else None for cell in row])
    book.save(content := io.BytesIO())
    return content.getvalue()


@st.composite
def damaged(draw, content):
    """Some bytes replaced: in the file, or in a member of an archive."""

    def spliced(data):
        start = draw(st.integers(0, len(data)))
        return data[:start] + draw(st.binary(max_size=4)) + data[start + draw(st.integers(0, 4)) :]

    if not content.startswith(b"PK") or draw(st.booleans()):
        return spliced(content)
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(result := io.BytesIO(), "w") as new:
        victim = draw(st.sampled_from(old.namelist()))
        for name in old.namelist():
            new.writestr(name, spliced(old.read(name)) if name == victim else old.read(name))
    return result.getvalue()


@st.composite
def contents(draw, write):
    if write is as_json and draw(st.booleans()):
        return json.dumps(draw(values)).encode()
    content = write(*draw(tables()))
    return draw(damaged(content)) if draw(st.integers(0, 3)) == 0 else content


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fuzz")
    (folder / "qpd").write_text("site,term,q\na,I,1.25\na,X,-0.25\n")
    (folder / "samples").write_text("I,X,1,x\nI,I,1,0.5\nX,I,1,0.25\n")
    return folder


@pytest.mark.parametrize("write", [as_csv, as_json, as_npz, as_xlsx])
@given(data=st.data())
def test_only_clear_refusals_come_out(folder, write, data):
    (path := folder / "file").write_bytes(data.draw(contents(write)))
    choices = Choices(data.draw(st.sampled_from([None, None, ["x"], ["I"], ["sign"]])))
    for samples, qpd in [(path, None), (path, folder / "qpd"), (folder / "samples", path)]:
        try:
            with warnings.catch_warnings(action="ignore"):
                read = read_samples(samples, qpd, choices)
        except ValueError as error:
            assert str(folder) in str(error) and len(str(error).encode()) < 3000
        else:
            draws = read.k if hasattr(read, "k") else read.weights
            assert read.x.shape == (len(draws), len(read.observables)) and np.isfinite(read.x).all()
