"""Runs the manual's examples, page by page, in a scratch folder that holds the shipped files.

A `python` block runs as written. In a `console` block each `$ command` must print the lines under it. A
block whose info string is `LANGUAGE title="NAME"` is saved as that file first. A page that starts with
`<!-- needs: PACKAGE -->` runs only where that package is installed.
"""

import re
import shutil
import subprocess

import pytest

from support import ROOT

BLOCK = re.compile(r'^```(\w*)(?: title="(.+?)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", ROOT / "config/README.md", *sorted((ROOT / "docs").rglob("*.md"))]
RUNNABLE = [
    page for page in PAGES if page.exists() and re.search(r"^```(python|console)$", page.read_text(), re.M)
]


def lines(text):
    return [line.rstrip() for line in text.strip().splitlines()]


def marked(page):
    return pytest.param(page, marks=[pytest.mark.slow] * ("$ cv4q run" in page.read_text()), id=page.stem)


@pytest.mark.parametrize("page", [marked(page) for page in RUNNABLE])
def test_examples(page, tmp_path, monkeypatch):
    text = page.read_text()
    if needs := re.match(r"<!-- needs: (\w+) -->", text):
        pytest.importorskip(needs[1])
    for folder in ("config", "resources"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, title, body in BLOCK.findall(text):
        if title:
            (tmp_path / title).write_text(body)
        elif language == "python":
            exec(compile(body, str(page), "exec"), names)
        elif language == "console":
            for session in re.split(r"^\$ ", body, flags=re.MULTILINE)[1:]:
                command, _, expected = session.partition("\n")
                result = subprocess.run(command, shell=True, capture_output=True, text=True)
                assert lines(result.stdout + result.stderr) == lines(expected)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", BLOCK.sub("", page.read_text())):
        assert (page.parent / target).exists(), target
