"""The whole page."""

from __future__ import annotations

import base64
import hashlib
from importlib import resources

from deltasafe.plot.scene import Scene
from deltasafe.report import assumptions, logbook, standing
from deltasafe.report.markup import Html, Spelling, joined, tag
from deltasafe.report.source import Stored
from deltasafe.text import words


def content(stored: Stored, scene: Scene, spell: Spelling) -> Html:
    """The page's body. It is slow to make, so a watcher keeps it for as long as the run is unchanged."""
    return joined(
        [
            tag("div", standing.state(scene, spell), standing.open_ask(scene), class_="pair"),
            standing.figure(scene),
            standing.verdict(stored),
            tag("div", assumptions.in_force(stored), assumptions.revisions(stored), class_="pair"),
            logbook.failures(stored),
            logbook.readings(stored, scene),
        ]
    )


def document(title: str, body: Html, time: float, *, following: bool, trouble: str = "") -> str:
    """A `following` page reloads itself. `trouble` says why the body is not the latest."""
    style, script = (_asset(name) for name in ("page.css", "follow.js"))
    # Beyond the escaping: the browser itself is to fetch nothing, and to run only this script.
    policy = f"default-src 'none'; img-src data:; style-src {_hash(style)}; script-src {_hash(script)}"
    head = [
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=policy),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", f"{title} · deltasafe"),
        tag("style", style),
    ]
    top = [tag("h1", title), tag("p", f"Written {words.moment(time)}")]
    notices = [tag("p", trouble, class_="bad notice")] if trouble else []
    if following:
        head.append(tag("noscript", tag("meta", http_equiv="refresh", content="10")))
        top.append(tag("label", tag("input", type="checkbox", id="follow", checked=""), " Follow the run"))
        stale = "This page has not been rewritten for minutes. The run may have moved on."
        notices.append(tag("p", stale, id="stale", class_="bad notice", hidden="", data_written=f"{time:.0f}"))
    parts = [tag("header", *top), *notices, tag("main", body)]
    if following:
        parts.append(tag("script", script))
    return f"<!doctype html>\n{tag('html', tag('head', *head), tag('body', *parts), lang='en')}\n"


def _asset(name: str) -> Html:
    return Html(resources.files("deltasafe.report").joinpath(name).read_text(encoding="utf-8"))


def _hash(source: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"
