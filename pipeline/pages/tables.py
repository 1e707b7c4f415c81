"""Rows of text as a table: for a terminal, for Markdown, and for a notebook."""

import re
from collections.abc import Iterable, Sequence

from tabulate import tabulate

Rows = Iterable[Sequence[str]]

# Notebooks align cells to the right, and typeset whatever stands between two dollar signs.
_IN_A_NOTEBOOK = (
    "<style>.zdp td, .zdp th {{ text-align: left }}</style>"
    '<div class="zdp tex2jax_ignore mathjax_ignore">{}</div>'
)


def text_table(rows: Rows) -> str:
    """Plain text, with each column as wide as its longest cell. A header is just the first row."""
    return tabulate(rows, tablefmt="plain", disable_numparse=True, preserve_whitespace=True)


def markdown_table(header: Sequence[str], rows: Rows) -> str:
    """The cells are Markdown. Pass a user's text through `literal` first."""
    return tabulate(rows, header, "github", disable_numparse=True)


def literal(text: str) -> str:
    """Markdown that shows this very text, on one line."""
    return re.sub(r"([\\`*_|<>\[\]&~])", r"\\\1", " ".join(text.splitlines()))


def notebook_table(rows: Rows, header: Sequence[str] = ()) -> str:
    """HTML in which every cell is escaped."""
    return _IN_A_NOTEBOOK.format(tabulate(rows, header, "html", disable_numparse=True))
