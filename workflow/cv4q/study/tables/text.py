"""Tables for people, whose cells are text already, and the Markdown or terminal pages that show them."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import NamedTuple

TERMINAL_WIDTH = 80


class TableSection(NamedTuple):
    title: str  # or empty, for rows that need none
    rows: list[list[str]]


class TextTable(NamedTuple):
    heading: str
    header: list[str]
    sections: list[TableSection]
    has_numbers: bool = True  # whether all columns but the first are aligned to the right

    @property
    def alignments(self) -> list[str]:
        others = "right" if self.has_numbers else "left"
        return ["left", *[others] * (len(self.header) - 1)]

    def rows(self, title_format: str) -> list[list[str]]:
        """Return the rows of all sections, with each section's title as a row of its own."""
        rows = []
        for section in self.sections:
            if section.title:
                rows.append([title_format.format(section.title), *[""] * (len(self.header) - 1)])
            rows += section.rows
        return rows


Page = Sequence[TextTable | str]  # tables and paragraphs


def as_markdown(page: Page) -> str:
    blocks = []
    for part in page:
        if isinstance(part, str):
            blocks.append(part)
            continue
        rules = ["---:" if alignment == "right" else "---" for alignment in part.alignments]
        lines = [f"| {' | '.join(row)} |" for row in [part.header, rules, *part.rows("**{}**")]]
        blocks += [part.heading, "\n".join(lines)]
    return "\n\n".join(blocks) + "\n"


def as_plain_text(page: Page) -> str:
    """Return the page for a terminal, with the columns lined up and the paragraphs wrapped."""
    from tabulate import tabulate  # the jobs do not need it

    blocks = []
    for part in page:
        if isinstance(part, str):
            blocks.append(textwrap.fill(part, TERMINAL_WIDTH))
            continue
        blocks.append(textwrap.fill(part.heading, TERMINAL_WIDTH))
        blocks.append(tabulate(part.rows("{}"), part.header, disable_numparse=True, colalign=part.alignments))
    return "\n\n".join(blocks)


def rows_of(columns: Mapping[str, Sequence[str]]) -> list[list[str]]:
    """Turn columns of cells, by header, into rows of cells."""
    return [list(row) for row in zip(*columns.values(), strict=True)]


def short(text: str, length: int) -> str:
    """Return the text, cut to this length with an ellipsis if it is longer."""
    return text if len(text) <= length else f"{text[: length - 1]}…"
