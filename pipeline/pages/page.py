"""The parts of a page. A plain string is always escaped; only `Html` is taken as markup."""

import base64
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import jinja2

GENERATOR = '<meta name="generator" content="zdp report">'
_HEAD_BYTES = 256

Tone = Literal["good", "bad", ""]


@dataclass(frozen=True)
class Html:
    markup: str

    def __html__(self) -> str:
        return self.markup


Content = Html | str
Section = tuple[str, Sequence[Html]]


def printable(text: str) -> str:
    """Control characters, and the bytes of a file name that are no text, as visible escapes."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def number(value: float | None, unit: str = "", digits: int = 3) -> str:
    if value is None or not math.isfinite(value):
        return "not finite"
    return f"{value:z.{digits}g} {unit}".strip()


def share(flags: Sequence[bool]) -> str:
    """With the count, since a rounded 100.0 % may hide a failure."""
    count, total = int(sum(flags)), len(flags)
    return f"{100 * count / total:.1f} % ({count} of {total})" if total else "no samples"


def subheading(text: str) -> Html:
    return _render("<h3>{{ text }}</h3>", text=text)


def paragraph(text: str) -> Html:
    return _render("<p>{{ text }}</p>", text=text)


def marked(text: str, tone: Tone) -> Html:
    return _render('<span class="{{ tone }}">{{ text }}</span>', text=text, tone=tone)


def big(figure: str, remark: str) -> Html:
    return _render(
        "<big>{{ figure }}</big><small>{{ remark }}</small>", figure=figure, remark=remark
    )


def explained(text: str, remark: str) -> Html:
    return _render("{{ text }}<small>{{ remark }}</small>", text=text, remark=remark)


def banner(headline: str, text: str, tone: Tone = "") -> Html:
    source = '<p class="banner {{ tone }}"><strong>{{ headline }}</strong> {{ text }}</p>'
    return _render(source, headline=headline, text=text, tone=tone)


def table(header: Sequence[str], rows: Iterable[Sequence[Content]]) -> Html:
    return Html(_JINJA.get_template("table.html").render(header=header, rows=rows))


def folded(summary: str, content: Html) -> Html:
    source = "<details><summary>{{ summary }}</summary>{{ content }}</details>"
    return _render(source, summary=summary, content=content)


def picture(file: bytes, name: str, caption: str, kind: str = "svg+xml") -> Html:
    """As an image and not inline, so that no two figures share ids or styles."""
    source = (
        '<figure><img alt="{{ name }}" src="data:image/{{ kind }};base64,{{ data }}">'
        "<figcaption>{{ caption }}</figcaption></figure>"
    )
    data = base64.b64encode(file).decode()
    return _render(source, name=name, kind=kind, data=data, caption=caption)


def document(title: str, top: Sequence[Html], sections: Sequence[Section]) -> bytes:
    """The whole file. Sections with no content are left out."""
    shown = [(name, name.lower().replace(" ", "-"), parts) for name, parts in sections if parts]
    template = _JINJA.get_template("document.html")
    return template.render(generator=Html(GENERATOR), title=title, top=top, sections=shown).encode()


def is_report(path: Path) -> bool:
    """Whether the file begins as `document` begins one. Raises OSError if it cannot be read."""
    with path.open("rb") as file:
        return is_report_text(file.read(_HEAD_BYTES))


def is_report_text(data: bytes) -> bool:
    return data.startswith(b"<!doctype html>") and GENERATOR.encode() in data[:_HEAD_BYTES]


_JINJA = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent),
    autoescape=True,
    finalize=lambda value: printable(value) if isinstance(value, str) else value,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    keep_trailing_newline=True,
)


def _render(source: str, **values: Content) -> Html:
    return Html(_JINJA.from_string(source).render(values))
