"""How things are drawn. All differ in shape, dash or hatching as well as in colour, so that they read in grey."""

from __future__ import annotations

from typing import Any

Style = dict[str, Any]

BLUE, SKY, GREEN, PALE_GREEN, RED, ORANGE = "#0072B2", "#56B4E9", "#009E73", "#BFE7DC", "#D55E00", "#E69F00"
PURPLE = "#7B3294"
CROWD = 500
"""With more readings than this, the dots are small, and pixels even in a PDF or SVG file."""

LIMIT: Style = {"color": RED, "linestyle": "--", "linewidth": 1.5, "zorder": 3}
LIMIT_LABEL: Style = {
    "color": RED,
    "size": "small",
    "va": "center",
    "bbox": {"facecolor": "white", "edgecolor": "none", "pad": 1.5},
    "zorder": 4,
    "in_layout": False,
}
POINTER: Style = {"color": "black", "linewidth": 0.8, "linestyle": ":", "zorder": 3}
MODEL: Style = {"linestyle": "", "marker": "d", "fillstyle": "none", "color": PURPLE, "zorder": 3, "label": "model"}
MODEL_NOTE: Style = {"color": PURPLE, "size": "small", "ha": "center", "va": "top", "in_layout": False}
BY_FORECAST: Style = {
    "linestyle": "",
    "marker": "o",
    "markersize": 15,
    "color": PALE_GREEN,
    "markeredgecolor": GREEN,
    "zorder": 2,
    "label": "estimated safe by its own forecast",
}
_MARK: Style = {"linestyle": "", "markeredgecolor": "black", "zorder": 7, "clip_on": False}
RECOMMENDED: Style = _MARK | {"marker": "*", "markersize": 14, "color": ORANGE, "label": "recommended"}
FALLBACK: Style = _MARK | {"marker": "D", "markersize": 7, "color": GREEN, "label": "return the rig here"}
OPEN_ASK: Style = _MARK | {"marker": "^", "markersize": 7, "color": SKY, "label": "open ask", "zorder": 8}
DECLARED_SAFE: Style = {"color": "black", "marker": "s", "markersize": 8, "fillstyle": "none", "label": "given as safe"}
DISCARDED: Style = {"linestyle": "", "marker": "x", "color": RED, "zorder": 6, "label": "discarded or corrected"}
FAILED: Style = {"linestyle": "", "marker": "+", "markersize": 8, "color": "#AA3377", "zorder": 6, "label": "failed"}
CONFLICT: Style = {
    "linestyle": "",
    "marker": "o",
    "markersize": 14,
    "fillstyle": "none",
    "markeredgewidth": 2,
    "color": RED,
    "zorder": 8,
    "label": "conflicting readings",
}
