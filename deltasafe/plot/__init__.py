"""Pictures of a search. They need matplotlib, which the `plot` extra installs.

Everything differs in shape, dash or hatching as well as in colour, so that it reads in grey and to any eye.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from deltasafe.core import certificate
from deltasafe.core.envelope import ceiling
from deltasafe.core.intervals import Intervals
from deltasafe.core.problem import Problem
from deltasafe.core.state import State
from deltasafe.search.base import Search, state_of
from deltasafe.search.result import Result, TunerResult
from deltasafe.text import words

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["plot"]

_BLUE, _SKY, _GREEN, _RED, _ORANGE = "#0072B2", "#56B4E9", "#009E73", "#D55E00", "#E69F00"
_LIMIT: dict[str, Any] = {"color": _RED, "linestyle": "--", "linewidth": 1.5}
_STAR: dict[str, Any] = {"marker": "*", "markersize": 17, "color": _ORANGE, "markeredgecolor": "black", "zorder": 6}
_MISSING = "Pictures need matplotlib, from deltasafe's plot extra: pip install matplotlib"
_STATUS = {
    None: "still running",
    "converged": "more would not pay",
    "budget": "the budget is used up",
    "stuck": "stuck at the safe points",
    "failures": "too many failed",
    "violation": "an assumption is wrong, so nothing is certified",
}
_NAMED_KNOBS = 8  # more paths than this cannot be told apart in a legend


def plot(opt: Search[Any, Any], ax: Axes | None = None) -> Axes:
    """Draw the search on `ax`, or on a new figure, and return the axes. Further panels share its space."""
    state = state_of(opt)
    one_knob = state.problem.one_knob
    try:
        from mpl_toolkits.axes_grid1 import make_axes_locatable  # type: ignore[import-untyped,unused-ignore]
    except ImportError as error:
        raise ImportError(_MISSING) from error
    extra = _extra_panels(state.problem)
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=_figure_size(state.problem), layout="tight").add_subplot()
    divider = make_axes_locatable(ax) if extra else None
    panels = [ax, *(divider.append_axes("bottom", "55%", pad=0.15, sharex=ax) for _ in range(extra) if divider)]
    if one_knob:
        _draw_line(state, opt.result(), panels)
    else:
        _draw_progress(state, opt.result(), panels)
    for panel in panels[:-1]:
        panel.tick_params(labelbottom=False)
    ax.set_title(f"{words.count(state.measurements, 'measurement')}: {_STATUS[state.stop_reason]}")
    return ax


def _extra_panels(problem: Problem) -> int:
    return len(problem.limits) if problem.one_knob else len(problem.guards) + 1


def _figure_size(problem: Problem) -> tuple[float, float]:
    return 9.5, 4.2 + 1.6 * _extra_panels(problem)


def _legend(ax: Axes, *given: Any) -> None:
    legend = ax.legend(*given, loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize="small")
    for text in legend.get_texts():
        text.set_parse_math(False)


def _draw_line(state: State, result: Result, panels: list[Axes]) -> None:
    ax, knob = panels[0], state.problem.knobs[0]
    for column, panel in enumerate(panels):
        _draw_signal(state, column, panel)
    _draw_strip(ax, result.safe_intervals, 0.0, "certified safe", facecolor=_GREEN, edgecolor=_GREEN)
    style = {"facecolor": "white", "edgecolor": "black", "hatch": "/////", "linewidth": 0.6}
    _draw_strip(ax, result.candidate_intervals, 0.045, "optimum can still be here", **style)
    if result.x is not None:
        ax.axvline(result.x, color="black", linewidth=0.8, linestyle=":", label="fallback" if result.y is None else "")
        if result.y is not None:
            ax.plot(result.x, result.y, linestyle="", label="recommended", **_STAR)
    ax.set_xlim(knob.low - 0.01 * knob.width, knob.high + 0.01 * knob.width)
    panels[-1].set_xlabel("setting")
    _legend(ax)
    for panel in panels[1:]:
        _legend(panel, *_only(panel, "limit"))


def _only(ax: Axes, start: str) -> tuple[list[Any], list[str]]:
    kept = [pair for pair in zip(*ax.get_legend_handles_labels(), strict=True) if pair[1].startswith(start)]
    return [handle for handle, _ in kept], [label for _, label in kept]


def _draw_strip(ax: Axes, pieces: Intervals, bottom: float, label: str, **style: Any) -> None:
    if pieces:
        spans = [(low, high - low) for low, high in pieces]
        ax.broken_barh(spans, (bottom, 0.035), transform=ax.get_xaxis_transform(), label=label, zorder=4, **style)


def _draw_signal(state: State, column: int, ax: Axes) -> None:
    evidence, problem = state.evidence, state.problem
    signal, knob = problem.signals[column], problem.knobs[0]
    x, values, order = evidence.series(column)
    levels = [guard.level for guard in problem.guards if guard.column == column]
    if len(x) and state.stop_reason != "violation":
        at = np.unique(np.concatenate([np.linspace(knob.low, knob.high, 1000), x[:5000, 0]]))
        low, high = (sign * ceiling(evidence, at[:, None], sign, column) for sign in (-1, 1))
        ax.fill_between(at, low, high, color=_SKY, alpha=0.3, linewidth=0, label="possible readings (Φ to Γ)")
        ax.plot(at, low, at, high, color=_BLUE, linewidth=0.6)
    for level in levels:
        ax.axhline(level, label=f"{'limit' if column else 'threshold'} {level:.6g}", **_LIMIT)
    if len(x):
        dots: dict[str, Any] = {"s": 24, "edgecolors": "black", "linewidths": 0.6, "zorder": 5}
        ax.scatter(x[:, 0], values, c=order, cmap="Greys", **dots)
        ax.scatter([], [], color="grey", label="readings (white first, black last)", **dots)
    glitches = [(r.point[0], dict(r.values).get(signal.name)) for r in evidence.readings if r.discarded]
    if shown := [(at_x, value) for at_x, value in glitches if value is not None]:
        ax.plot(*np.transpose(shown), "x", color=_RED, label="discarded")
    # The band is cut off where it says little, and the strips get room below the data.
    if len(seen := np.concatenate([values, levels])):
        spread = float(np.ptp(seen)) + 2 * signal.noise_bound or abs(float(seen[0])) or 1.0
        ax.set_ylim(seen.min() - (0.15 if column else 0.25) * spread, seen.max() + 0.2 * spread)
    ax.set_ylabel(signal.name, parse_math=False)


def _draw_progress(state: State, result: TunerResult, panels: list[Axes]) -> None:
    evidence, problem, ax = state.evidence, state.problem, panels[0]
    order = evidence.indices
    dots: dict[str, Any] = {"marker": "o", "markersize": 4, "linestyle": "", "color": _BLUE}
    ax.plot(order, evidence.values[:, 0], label="readings", **dots)
    if state.stop_reason != "violation":
        records, best = [], -np.inf
        for point, score in zip(evidence.x.tolist(), evidence.scores.tolist(), strict=True):
            if score > best and certificate.prove(evidence, tuple(point)) is not None:
                best = score
            records.append(problem.sign * best)
        ax.plot(order, records, drawstyle="steps-post", color="black", label="best so far")
    if result.y is not None:
        ax.plot(len(evidence.readings), result.y, linestyle="", label="recommended", **_STAR)
    ax.set_ylabel("objective")
    _legend(ax)
    for guard, panel in zip(problem.guards, panels[1:], strict=False):
        panel.plot(order, guard.sign * (evidence.values[:, guard.column] - guard.level), **dots)
        panel.set_ylabel("margin")
        _legend(panel, [panel.axhline(0, **_LIMIT)], [f" {guard}"])
    paths, lines = panels[-1], []
    for k, knob in enumerate(problem.knobs):
        style: dict[str, Any] = {"marker": "os^Dv<>P"[k % 8], "linestyle": ("-", "--", ":", "-.")[k % 4]}
        colour = (_BLUE, _RED, _GREEN, "black", _ORANGE, _SKY, "#CC79A7")[k % 7]
        share = (evidence.x[:, k] - knob.low) / knob.width
        lines += paths.plot(order, share, color=colour, markersize=3.5, linewidth=1, **style)
    paths.set(ylim=(-0.05, 1.05), ylabel="share of range", xlabel="reading")
    paths.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg,unused-ignore]
    if len(lines) <= _NAMED_KNOBS:
        # The space keeps a name that starts with an underscore in the legend.
        _legend(paths, lines, [f" {knob.name}" for knob in problem.knobs])
