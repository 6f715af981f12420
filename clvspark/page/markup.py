"""The parts of a page. Plain strings are always escaped; only what these functions return counts as HTML."""

import base64
import html
import io
import math
import os
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, TypeGuard

import matplotlib

from clvspark.engines import paths
from clvspark.engines.protocol import Session
from clvspark.errors import StorageError
from clvspark.page.style import Plot

_CSS = """
:root{--ink:#1c2733;--muted:#5a6775;--line:#dfe4e9;--blue:#1667a8}
*{box-sizing:border-box}
body{margin:0;background:#f4f6f8;color:var(--ink);overflow-wrap:anywhere;
font:16px/1.5 system-ui,-apple-system,"Segoe UI",Roboto,"Helvetica Neue",Arial,sans-serif}
main,header>div{max-width:1120px;margin:auto;padding:0 24px}
header{background:#12304a;color:#fff;padding:24px 0 60px}
header p{margin:2px 0 0;color:#c5d5e3}
h1{margin:0;font-size:27px;line-height:1.2}
h2{margin:40px 0 4px;font-size:21px}
h3{margin:0 0 6px;font-size:17px}
p{margin:0 0 8px}.card>p:last-child{margin:0}
h2+p{color:var(--muted);margin-bottom:14px;max-width:80ch}
.figures,.grid{display:grid;gap:16px;margin-bottom:16px}
.figures{grid-template-columns:repeat(auto-fit,minmax(150px,1fr));margin-top:-40px}
.grid{grid-template-columns:repeat(2,minmax(0,1fr))}
.card{background:#fff;border:1px solid var(--line);border-radius:8px;padding:16px 20px;min-width:0}
main>.card,main>details{margin-bottom:16px}
.grid>.card{display:flex;flex-direction:column}
.grid>.card:last-child:nth-child(odd){grid-column:1/-1}
.figures b{display:block;font-size:28px;line-height:1.25;color:var(--blue)}
.figures span,.figures small,.note{display:block;color:var(--muted);font-size:14px}
.figures span{color:var(--ink)}
.careful{border-left:4px solid #d9730d}
ul{margin:0;padding-left:20px}li{margin-bottom:5px;max-width:110ch}
img{display:block;width:100%;max-width:520px;height:auto;margin:auto auto 0;padding-top:6px}
.scroll{overflow-x:auto}
table{border-collapse:collapse;width:100%;font-size:14px;font-variant-numeric:tabular-nums;overflow-wrap:normal}
th,td{padding:6px 10px;text-align:right;border-bottom:1px solid var(--line)}
td{white-space:nowrap}
th{color:var(--muted);font-weight:600;vertical-align:bottom}
th:first-child,td:first-child{text-align:left;padding-left:0}
td.long{white-space:normal;min-width:11em;overflow-wrap:anywhere}
tr:last-child td{border-bottom:0}
summary{cursor:pointer;font-weight:600}
footer{color:var(--muted);font-size:13px;padding:20px 0 40px}
@media(max-width:760px){.grid{grid-template-columns:minmax(0,1fr)}main,header>div{padding:0 12px}
.card{padding:14px}.figures{gap:10px}.figures b{font-size:clamp(16px,4.7vw,24px)}h1{font-size:23px}}
@media print{body{background:#fff}header{background:none;color:inherit}header p{color:inherit}
.card{break-inside:avoid}h2{break-after:avoid}}
"""
_SCALES = ((1e12, "trillion"), (1e9, "billion"), (1e6, "million"))
_LONG_CELL = 24
_OPEN_ROWS = 24  # longer tables are folded


class Html(str):
    """Text that is markup already."""


def _joined(parts: Iterable[str | None]) -> str:
    return "".join(part if isinstance(part, Html) else html.escape(part) for part in parts if part)


def tag(name: str, *parts: str | None, kind: str = "") -> Html:
    attribute = f' class="{kind}"' if kind else ""
    return Html(f"<{name}{attribute}>{_joined(parts)}</{name}>")


def paragraphs(texts: Iterable[str], kind: str = "") -> Html:
    return Html(_joined(tag("p", text, kind=kind) for text in texts if text))


def bullets(texts: Iterable[str]) -> Html:
    return tag("ul", *(tag("li", text) for text in texts))


def card(title: str, *parts: str | None, kind: str = "") -> Html:
    return tag("section", tag("h3", title), *parts, kind=f"card {kind}".strip())


def folded(title: str, *parts: str | None) -> Html:
    return tag("details", tag("summary", title), *parts, kind="card")


def grid(*cards: str | None) -> Html:
    return tag("div", *cards, kind="grid")


def heading(title: str, text: str) -> Html:
    return Html(tag("h2", title) + tag("p", text))


def key_figures(items: Iterable[tuple[str, str, str]]) -> Html:
    """Each item is what is measured, the figure and a remark."""
    cards = [tag("div", tag("span", a), tag("b", b), tag("small", c), kind="card") for a, b, c in items]
    return tag("div", *cards, kind="figures")


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Html:
    head = tag("thead", tag("tr", *(tag("th", name) for name in header)))
    body = [tag("tr", *(tag("td", c, kind="long" if len(c) > _LONG_CELL else "") for c in row)) for row in rows]
    return tag("div", tag("table", head, tag("tbody", *body)), kind="scroll")


def table_card(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> Html:
    if len(rows) > _OPEN_ROWS:
        return folded(f"{title} ({len(rows):,} rows)", table(header, rows))
    return card(title, table(header, rows))


def picture(plot: Plot, description: str) -> Html:
    """As an image, in which a browser runs no script and whose ids cannot clash with another's."""
    drawing = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "clvspark"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The browser draws the text, with its own fonts.
        plot.figure.savefig(drawing, format="svg", dpi=150, metadata={"Date": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(drawing.getvalue()).decode()
    return Html(f'<img alt="{html.escape(description)}" src="{source}">')


def plot_card(title: str, text: str, plot: Plot) -> Html:
    return card(title, paragraphs([text], "note"), picture(plot, f"Chart: {title}"))


def document(title: str, subtitle: str, parts: Iterable[str | None], remedies: Sequence[str], footer: str) -> str:
    advice = card("For the analyst", bullets(remedies)) if remedies else None
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width,initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        f"{tag('title', title)}<style>{_CSS}</style></head><body>"
        f"{tag('header', tag('div', tag('h1', title), tag('p', subtitle)))}\n"
        f"{tag('main', *parts, advice, tag('footer', footer))}</body></html>\n"
    )


def save(page: str, path: str | os.PathLike[str], spark: Session | None = None) -> Any:
    """Write the page, and return its `Path` or URI. Only a page is replaced, so that a slip cannot destroy a log."""
    place = paths.resolved(path, spark)
    local = paths.on_driver(place)
    if not place.lower().endswith((".html", ".htm")) and (local is None or os.path.isfile(local)):
        known = "may exist" if local is None else "exists"
        raise StorageError(f"{place} {known} and is not a page, so it is left alone. Name a file that ends in .html.")
    with paths.written(place, spark) as file:
        Path(file).write_text(page, encoding="utf-8", errors="replace")
    return place if local is None else Path(local)


def known(value: float | None) -> TypeGuard[float]:
    return value is not None and math.isfinite(value)


def number(value: float | None, digits: int = 0) -> str:
    return f"{value:,.{digits}f}" if known(value) else "–"


def percent(value: float | None, signed: bool = False) -> str:
    if not known(value):
        return "–"
    digits = 1 if 0 < abs(value) < 0.0995 else 0
    return f"{value:{'+' if signed else ''},.{digits}%}".replace("-", "−")


def rounded(value: float | None, currency: str = "") -> str:
    """An estimate, to no more digits than a forecast can bear: 1.23 million, 45,600, 78.90."""
    if not known(value):
        return "–"
    short, sign = float(f"{abs(value):.3g}"), "−" if value < 0 else ""
    scale = next(((size, word) for size, word in _SCALES if short >= size), None)
    if scale:
        digits = f"{short / scale[0]:,.{2 - min(int(math.log10(short / scale[0])), 2)}f} {scale[1]}"
    elif short >= 100:
        digits = f"{short:,.0f}"
    else:
        digits = f"{abs(value):.2f}" if short >= 0.1 or not short else f"{short:.2g}"
    return f"{sign}{currency}{' ' if currency[-1:].isalpha() else ''}{digits}"


def counted(value: float | None) -> str:
    """An expected number of things, which needs decimals only if it is small."""
    if not known(value) or not 1 <= value < 100:
        return rounded(value)
    return number(value, 1 if value < 9.95 else 0)


def between(low: float | None, high: float | None, currency: str = "") -> str:
    return f"{rounded(low, currency)} to {rounded(high, currency)}" if known(low) and known(high) else "–"


def quoted(label: str) -> str:
    """A label with words in it would run into the sentence around it."""
    return "all customers" if label == "pooled" else f"“{label}”" if " " in label else label


def some(labels: Sequence[str], most: int = 3) -> str:
    """A few cohorts' labels, and how many more there are."""
    names = [quoted(label) for label in labels[:most]]
    if len(labels) > most:
        names.append(f"{len(labels) - most} more")
    return " and ".join([", ".join(names[:-1]), names[-1]]) if len(names) > 1 else names[0]
