"""The manual's examples print what it shows (`support/manual.py`), and its links lead somewhere."""

import ast
import re

import pytest

from cv4q import notices
from cv4q.statistics.doubts import DoubtKind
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
    topics, bare = {kind.topic for kind in DoubtKind}, set()
    for path in (ROOT / "workflow/cv4q").rglob("*.py"):
        for call in (node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Call)):
            if (name := ast.unparse(call.func)) == "notify":
                topics.add(call.args[1].value)
            elif name == "warnings.warn":
                bare.add(path.name)
    assert bare == {"notices.py", "doubts.py", "job.py", "batches.py"}  # the last three give `Doubt`s
    assert len(topics) > len(DoubtKind)
    assert topics <= anchors(ROOT / notices.PAGE)
