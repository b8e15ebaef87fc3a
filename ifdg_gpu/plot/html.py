"""Pieces of a page that needs no other file. All text is escaped here."""

import base64
import json
from collections.abc import Iterable, Mapping, Sequence
from html import escape

import xarray as xr

_STYLE = (
    "body{font-family:system-ui,sans-serif;max-width:76rem;margin:2rem auto;padding:0 1rem}"
    "img{max-width:100%}th,td{text-align:left;padding-right:2rem;vertical-align:top;"
    "overflow-wrap:anywhere}li{color:#8a4b00}nav a{margin-right:1.5rem;display:inline-block}"
    "nav{margin:1rem 0}section{border-top:1px solid #ccc;margin-top:2rem}"
)


def page(title: str, parts: Iterable[str]) -> bytes:
    head = (
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width,initial-scale=1">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>"
    )
    lines = [head, f"<body><h1>{escape(title)}</h1>", *parts, "</body></html>"]
    return "\n".join(lines).encode(errors="replace")


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def image(description: str, png: bytes) -> str:
    content = base64.b64encode(png).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{content}">'


def facts(by_title: Mapping[str, str]) -> str:
    rows = (f"<tr><th>{escape(t)}</th><td>{escape(fact)}</td></tr>" for t, fact in by_title.items())
    return f"<table>{''.join(rows)}</table>"


def table(titles: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    return f"<table>{line(titles, 'th')}{''.join(line(row, 'td') for row in rows)}</table>"


def warnings_of(*results: xr.Dataset) -> str:
    texts = (text for own in results for text in json.loads(own.attrs.get("warnings", "[]")))
    return f"<ul>{''.join(f'<li>{escape(text)}</li>' for text in dict.fromkeys(texts))}</ul>"


def sections(by_title: Mapping[str, Iterable[str]]) -> list[str]:
    """Return a list of contents, and then each section."""
    links = (f'<a href="#s{n}">{escape(title)}</a>' for n, title in enumerate(by_title))
    bodies = (
        f'<section id="s{n}">{heading(title)}{"".join(parts)}</section>'
        for n, (title, parts) in enumerate(by_title.items())
    )
    return [f"<nav>{''.join(links)}</nav>", *bodies]
