"""Where the run stands: its result, its open ask, its picture and the audit's verdict."""

from __future__ import annotations

import base64
import io
import warnings

from deltasafe.core.machine.phases import Done, Transition
from deltasafe.plot import picture
from deltasafe.plot.scene import Scene
from deltasafe.report.markup import Html, Spelling, facts, section, spelt, tag
from deltasafe.report.source import Stored
from deltasafe.search.result import summary_of
from deltasafe.text import words
from deltasafe.text.explanation import explain

_NARROW = "(max-width: 700px)"


def state(scene: Scene, spell: Spelling) -> Html:
    summary = summary_of(scene.result)
    paragraphs = list(summary.paragraphs)
    if scene.problem.drifts and not scene.halted:
        paragraphs.append(f"The rig drifts, so this is as of {words.moment(scene.time)}, and may not hold later.")
    folded = Html()
    if summary.further_rows:
        title = tag("summary", f"The other {len(summary.left_out)} limits")
        folded = tag("details", title, facts(summary.further_rows.items()), id="other-limits")
    return section(
        "State",
        tag("p", summary.headline, class_="headline"),
        facts((label, spelt(text, spell)) for label, text in summary.rows.items()),
        folded,
        *(tag("p", spelt(text, spell)) for text in paragraphs),
        class_="bad" if scene.halted else None,
    )


def open_ask(scene: Scene) -> Html:
    problem, ask, expires = scene.problem, scene.state.open_ask, scene.state.expires
    if scene.state.stop_reason:
        return Html()
    if ask is None:
        return section("Open ask", tag("p", "None."))
    setting = words.point(problem, ask.point)
    if scene.open_ask is None and expires is not None:
        text = f"The ask for {setting} expired at {words.moment(expires)}. Do not go there: ask again."
        return section("Open ask", tag("p", text), class_="bad")
    parts = [tag("p", str(explain(scene.state)))]
    if ask.start and len(ask.route) > 1:
        stops = (tag("li", words.point(problem, leg.stop)) for leg in ask.route)
        parts += [tag("p", f"The way there from {words.point(problem, ask.start)}:"), tag("ol", *stops)]
    return section("Open ask", *parts)


def verdict(stored: Stored) -> Html:
    lines = list(stored.verdict)
    if any(isinstance(event, Transition) and event.target == Done("violation") for event in stored.state.history):
        lines.append("Readings have contradicted the assumptions, so an ask that passed may still have been unsafe.")
    return section("Audit", *(tag("p", line) for line in lines), class_=None if stored.passed else "bad")


def figure(scene: Scene) -> Html:
    if not picture.available():
        return section("Picture", tag("p", f"{picture.MISSING}. The rest of this page is complete."))
    text = "The readings, the limits and the setting to use. The tables below hold the same readings."
    address, size = _drawn(scene, narrow=True)
    narrow = tag("source", media=_NARROW, srcset=address, **size)
    address, size = _drawn(scene, narrow=False)
    return section("Picture", tag("picture", narrow, tag("img", src=address, alt=text, **size)))


def _drawn(scene: Scene, *, narrow: bool) -> tuple[str, dict[str, str]]:
    """An image's address and size. As SVG its words are set by the browser, which has the letters of any script."""
    import matplotlib

    content = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        canvas = picture.offscreen(scene, narrow=narrow).figure.canvas
        canvas.print_figure(content, format="svg", dpi=150)
    size = {
        name: str(round(96 * inches))
        for name, inches in zip(("width", "height"), canvas.figure.get_size_inches(), strict=True)
    }
    return f"data:image/svg+xml;base64,{base64.b64encode(content.getvalue()).decode()}", size
