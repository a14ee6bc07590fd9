"""Sentences and tables, as plain text and as HTML for notebooks."""

import html
import itertools
import textwrap
from collections.abc import Sequence

# A sentence, or the rows of a table with its header first.
Part = str | list[list[str]]
WIDTH = 100


def as_text(parts: Sequence[Part]) -> str:
    return "\n\n".join(
        textwrap.fill(part, 88, break_long_words=False, break_on_hyphens=False)
        if isinstance(part, str)
        else _text_table(part)
        for part in parts
    )


def as_html(parts: Sequence[Part]) -> str:
    # The classes keep MathJax from reading a dollar sign in a column's name as mathematics.
    body = "".join(
        _tag("p", part) if isinstance(part, str) else _html_table(part) for part in parts
    )
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def _text_table(rows: list[list[str]]) -> str:
    """A table that is too wide goes on below."""
    rows = [[_clipped(name), *cells] for name, *cells in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    fits = max(2, sum(end <= WIDTH + 2 for end in itertools.accumulate(w + 2 for w in widths)))
    text = "\n".join(
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:fits])]).rstrip()
        for name, *cells in rows
    )
    rest = [[row[0], *row[fits:]] for row in rows]
    return text if fits >= len(widths) else f"{text}\n\n{_text_table(rest)}"


def _clipped(name: str, most: int = 44) -> str:
    """Without its middle, since the end often tells it from its neighbours."""
    name = " ".join(name.split("\n"))
    return name if len(name) <= most else f"{name[: most // 2 - 1]}...{name[2 - most // 2 :]}"


def _html_table(rows: list[list[str]]) -> str:
    lines = (
        "".join(_tag("td" if i and j else "th", cell) for j, cell in enumerate(row))
        for i, row in enumerate(rows)
    )
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def _tag(name: str, text: str) -> str:
    return f"<{name}>{html.escape(text)}</{name}>"
