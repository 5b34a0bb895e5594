"""The parts of an HTML page that needs no other file. Every text is escaped here."""

from __future__ import annotations

import base64
from collections.abc import Iterable, Sequence
from html import escape

from decsp_mpi.results.text import printable

_VERDICTS = ("holds", "fails", "ties", "open")  # Each has a colour.
_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.45 system-ui, sans-serif; color: #222; background: #fff }
body { max-width: 68rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #bbb }
div { overflow-x: auto }
table { border-collapse: collapse; font-size: 13px; margin: .8rem 0; width: 100% }
th, td { text-align: left; vertical-align: top; padding: .25rem .6rem; border-bottom: 1px solid #e2e2e2 }
img { max-width: 100% }
pre { white-space: pre-wrap; overflow-wrap: anywhere; background: #f4f4f4; padding: .6rem }
.holds { color: #00683f; font-weight: 600 } .fails { color: #b3261e; font-weight: 600 }
.ties { font-weight: 600 } .open { color: #666 }
li { margin: .4rem 0 }
</style>"""


def element(tag: str, text: object) -> str:
    return f"<{tag}>{escape(printable(str(text)))}</{tag}>"


def bullets(texts: Iterable[str]) -> str:
    return "<ul>" + "".join(element("li", text) for text in texts) + "</ul>"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = ["".join(element("th", name) for name in header), *("".join(map(_cell, row)) for row in rows)]
    return "<div><table>\n" + "".join(f"<tr>{line}</tr>\n" for line in lines) + "</table></div>"


def picture(png: bytes, description: str) -> str:
    source = "data:image/png;base64," + base64.b64encode(png).decode()
    return f'<img alt="{escape(printable(description))}" src="{source}">'


def page(title: str, parts: Iterable[str]) -> str:
    return "\n".join([_HEAD, element("title", title), element("h1", title), *parts, "</html>\n"])


def _cell(value: object) -> str:
    return f'<td class="{value}">{value}</td>' if value in _VERDICTS else element("td", value)
