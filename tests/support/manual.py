"""Runs the examples of a page of the manual, in a scratch folder that holds the shipped files.

- A `python` block runs as written. What it prints or warns of must be in an `output` block right after it.
- A `py` block needs a real device, and is left to a test of its own.
- In a `console` block each `$ command` must print the lines under it.
- A block whose info string is `LANGUAGE title="NAME"` is saved as that file first.
- A page that starts with `<!-- needs: PACKAGE -->` runs only where that package is installed.

`./run python tests/support/manual.py PAGE…` writes the true outputs into the pages, and their pictures into
docs/figures/.
"""

import contextlib
import io
import re
import shutil
import subprocess
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[2]
BLOCK = re.compile(
    r'^```(?P<language>\w*)(?: title="(?P<title>.+?)")?\n(?P<body>.*?)^```$'
    r"(?P<after>\n\n```output\n(?P<output>.*?)^```$)?",
    re.MULTILINE | re.DOTALL,
)
_NUMBER = re.compile(r"(-?\d+(?:,\d{3})*(?:\.\d+)?)")
_WIDTH = 110


class Example(NamedTuple):
    shown: str
    printed: str
    span: tuple[int, int]  # in the page
    corrected: str  # what should stand there


def examples(page, folder):
    """Run them in the folder, one after the other."""
    for name in ("config", "resources"):
        shutil.copytree(ROOT / name, folder / name)
    names = {}
    with contextlib.chdir(folder):
        for block in BLOCK.finditer(page.read_text()):
            if block["title"]:
                Path(block["title"]).write_text(block["body"])
            elif block["language"] == "python":
                printed, end = _printed(block["body"], page, names), block.end("body") + len("```")
                corrected = printed and f"\n\n```output\n{printed}```"
                yield Example(block["output"] or "", printed, (end, block.end()), corrected)
            elif block["language"] == "console":
                for session in re.finditer(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", block["body"], re.MULTILINE):
                    result = subprocess.run(session[1], shell=True, capture_output=True, text=True)
                    printed, start = result.stdout + result.stderr, block.start("body")
                    yield Example(
                        session[2], printed, (start + session.start(2), start + session.end(2)), printed
                    )


def _printed(code, page, names):
    def show(message, category, *_):
        print(textwrap.fill(f"{category.__name__}: {message}", _WIDTH, break_on_hyphens=False))

    with contextlib.redirect_stdout(io.StringIO()) as output, warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        exec(compile(code, str(page), "exec"), names)
    return output.getvalue()


def agrees(shown, printed):
    """Apart from white space, and from the last decimal place, which another CPU may round otherwise."""
    first, second = (_NUMBER.split(" ".join(text.split())) for text in (shown, printed))
    return first[::2] == second[::2] and all(map(_is_close, first[1::2], second[1::2]))


def _is_close(shown, printed):
    if "." not in shown:
        return shown == printed
    gap = abs(float(shown.replace(",", "")) - float(printed.replace(",", "")))
    return gap < 1.5 * 10.0 ** -len(shown.partition(".")[2])


def _update(page):
    text = page.read_text()
    with tempfile.TemporaryDirectory() as folder:
        for example in reversed(list(examples(page, Path(folder)))):
            if example.shown.split() != example.printed.split():
                text = text[: example.span[0]] + example.corrected + text[example.span[1] :]
        for picture in Path(folder).glob("*.png"):
            shutil.copy(picture, ROOT / "docs/figures")
    page.write_text(text)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        _update(Path(name).resolve())
