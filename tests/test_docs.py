"""The manual's examples print what it shows (`support/manual.py`), and its links lead somewhere."""

import ast
import re
import warnings
from types import SimpleNamespace

import pytest

import cv4q
from cv4q import notices
from cv4q.statistics.diagnostics import DiagnosticKind
from support import ROOT
from support.manual import BLOCK, agrees, examples

PAGES = [ROOT / "README.md", ROOT / "config/README.md", *sorted((ROOT / "docs").rglob("*.md"))]
RUNNABLE = [page for page in PAGES if re.search(r"^```(python|console)$", page.read_text(), re.M)]


def marked(page):
    return pytest.param(page, marks=[pytest.mark.slow] * ("$ cv4q run" in page.read_text()), id=page.stem)


def anchors(page):
    """As GitHub makes them."""
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text()), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [marked(page) for page in RUNNABLE])
def test_examples(page, tmp_path):
    if needs := re.match(r"<!-- needs: (\w+) -->", page.read_text()):
        pytest.importorskip(needs[1])
    for example in list(examples(page, tmp_path)):
        assert agrees(example.shown, example.printed), (
            f"The page shows\n{example.shown}but got\n{example.printed}"
        )


def test_the_examples_for_a_real_device_run_on_stand_ins(tmp_path, monkeypatch):
    """They are the `py` blocks, which show no output."""
    ibm = pytest.importorskip("qiskit_ibm_runtime")
    from qiskit.primitives import StatevectorSampler
    from qiskit.quantum_info import QubitSparsePauliList
    from qiskit_ibm_runtime.results.noise_learner_v3 import NoiseLearnerV3Result, NoiseLearnerV3Results

    def learn(boxes):
        learned.append(boxes)
        generators = ([QubitSparsePauliList.from_label("X" * len(box.qubits))] for box in boxes)
        found = NoiseLearnerV3Results(NoiseLearnerV3Result.from_generators(own, [0.01]) for own in generators)
        return SimpleNamespace(job_id=lambda: "job-1", result=lambda: found)

    learned, circuit, sampler = [], cv4q.ising(2, 1), StatevectorSampler(seed=1)
    monkeypatch.setattr(ibm, "NoiseLearnerV3", lambda _: SimpleNamespace(run=learn))
    monkeypatch.chdir(tmp_path)
    cv4q.Batch(cv4q.PEC(circuit, cv4q.Noise.uniform(0.01)), "Z0", 40, 8, seed=1).save("batch.nc")
    names = {"cv4q": cv4q, "warnings": warnings, "circuit": circuit, "sampler": sampler, "backend": None}
    names |= {"NoiseLearnerV3": ibm.NoiseLearnerV3, "SamplerV2": lambda _: sampler}
    names["service"] = SimpleNamespace(job=lambda _: pytest.fail("Nothing was sent."))
    for block in (block for page in PAGES for block in BLOCK.finditer(page.read_text())):
        if block["language"] == "py":
            with warnings.catch_warnings():
                exec(block["body"], names)
    with warnings.catch_warnings(action="ignore"):
        names["estimator"].run([(circuit, "ZZ")], precision=0.2).result()
    assert len(learned) == 2
    assert cv4q.PEC(circuit, names["noise"]).qpd.gamma > 1
    assert not cv4q.Batch.load("batch.nc").missing


@pytest.mark.parametrize(
    ("printed", "is_same"),
    [
        ("0.439  ± 0.017,\n1,000 shots\n", True),
        ("0.440 ± 0.017, 1,000 shots", True),
        ("0.441 ± 0.017, 1,000 shots", False),
        ("-0.439 ± 0.017, 1,000 shots", False),
        ("0.439 ± 0.017, 1,001 shots", False),
        ("0.439 ± 0.017, 1,000 shots Warning", False),
        ("", False),
    ],
)
def test_the_comparison_of_outputs(printed, is_same):
    assert agrees("0.439 ± 0.017, 1,000 shots", printed) == is_same


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", BLOCK.sub("", page.read_text())):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_every_warning_has_its_place_in_the_manual():
    topics, bare = {kind.topic for kind in DiagnosticKind}, set()
    for path in (ROOT / "workflow/cv4q").rglob("*.py"):
        for call in (node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Call)):
            if (name := ast.unparse(call.func)) == "notify":
                topics.add(call.args[1].value)
            elif name == "warnings.warn":
                bare.add(path.name)
    # All but the first give the text of a `Diagnostic`, which has its pointer already.
    assert bare == {"notices.py", "diagnostics.py", "points.py", "batches.py"}
    assert len(topics) > len(DiagnosticKind)
    assert topics <= anchors(ROOT / notices.PAGE)
