"""The commands that need no rig. Each docstring is the command's help."""

from __future__ import annotations

from argparse import Namespace
from typing import TYPE_CHECKING, Any

import numpy as np

from deltasafe.benchmark import ablation, lab, learning, speed
from deltasafe.benchmark import sections as tables
from deltasafe.cli.console import say
from deltasafe.cli.reporting import picture_format, save_picture
from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.plot import layout, marks, picture
from deltasafe.plot.scene import Scene
from deltasafe.search.base import Search, seconds, state_of
from deltasafe.simulation import curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The benchmark's sections, in the order in which they run. Speed comes first, so that the peak memory is its own.
SECTIONS = (
    "speed",
    "lab",
    "curves",
    "knobs",
    "families",
    "heuristics",
    "moves",
    "drift",
    "learning",
    "published",
    "mistakes",
)


def demo(args: Namespace) -> None:
    """Tune a simulated rig, and show the steps, the result and, with matplotlib, a picture."""
    if args.plot:
        picture_format(args.plot)
    trial = curves.trial(args.problem, args.seed)
    opt, rig = trial.start("uniform", budget=args.budget, strategy=args.strategy)
    curve, given = trial.curve, trial.arguments
    print(
        f"A simulated rig (problem {curve.number} of 18), with a knob from {curve.bounds[0]} to {curve.bounds[1]}.\n"
        f"Goal: the highest signal, with no reading ever below {curve.threshold}.\n"
        f"Known: the slope is at most {given['lipschitz']:.4g}, the noise at most {given['noise_bound']:.4g}, "
        f"and it is safe at {', '.join(f'{x:.5g}' for x in given['safe_points'])}.\n\n"
        f"{'step':>4}  {'phase':<14} {'setting':>10} {'reading':>10}   why it is safe"
    )
    while not opt.done:
        x = opt.ask()
        phase, proofs, y = opt.phase, opt.explain().proofs, rig.measure(x)
        opt.tell(x, y)
        why = f"proven by step {proofs[0].reading.index + 1}" if proofs else "given"
        print(f"{rig.measurements:4}  {phase!s:<14} {x:10.4f} {y:10.4f}   {why}")
    result = opt.result()
    true = float(curve.f(np.array(result.x)))
    print(
        f"\n{result}\n\nThe simulator knows the truth: the value there is {true:.4g}, and the best reachable one is "
        f"{trial.reachable[1].max():.4g}.\nUnsafe measurements: {rig.unsafe} of {rig.measurements}."
    )
    if not picture.available():
        say("For a picture as well: pip install matplotlib")
        return
    file = args.plot or "deltasafe-demo.png"
    save_picture(_demo_picture(opt, curve), file)
    say(f"Saved a picture as {file}.")


def bench(args: Namespace) -> None:
    """Reproduce the figures in the docs. All sections together take about an hour; fewer --runs are quicker."""
    runs, chosen = checks.whole("--runs", args.runs, 1), args.sections or SECTIONS
    checks.keyed("bench", dict.fromkeys(chosen), "section", SECTIONS, complete=False)
    if args.plot:
        picture_format(args.plot)
        if "curves" not in chosen:
            raise InputError("--plot draws the section 'curves', which was not chosen.")
    points: tables.Points = {}
    sections = {
        "speed": speed.speed(),
        "lab": lab.lab(runs),
        "curves": tables.curves(runs, points, args.rows),
        "knobs": tables.knobs(runs, args.rows),
        "families": tables.families(runs),
        "heuristics": ablation.heuristics(runs),
        "moves": tables.moves(runs),
        "drift": tables.drift(runs),
        "learning": learning.learning(runs),
        "published": tables.published(runs),
        "mistakes": tables.mistakes(runs),
    }
    for name in sorted(set(chosen), key=SECTIONS.index):
        for line in sections[name]:
            print(line, flush=True)
        if name == "curves" and args.plot:
            save_picture(_regret_picture(points), args.plot)


def _demo_picture(opt: Search[Any, Any], curve: curves.Curve) -> Axes:
    """The search's own picture, with the true signal on top."""
    x, truth = (column[::100] for column in curve.table)
    ax = picture.offscreen(Scene(state_of(opt), seconds(None)))
    ax.plot(x, truth, color="black", linewidth=1, label="true signal (hidden)")
    ax.set_xlim(marks.padded((x[0], x[-1]), 0.02, 0.02))
    ax.set_ylim(top=max(ax.get_ylim()[1], truth.max() + 0.1 * (truth.max() - truth.min())))
    layout.add_legend(ax)
    return ax


def _regret_picture(points: tables.Points) -> Axes:
    ax = picture.blank((7, 4.2))
    styles = (("o-", "#0072B2"), ("s--", "#D55E00"), ("^:", "black"))
    for (method, pairs), (style, colour) in zip(points.items(), styles, strict=True):
        ax.loglog(*zip(*sorted(pairs), strict=True), style, color=colour, label=method)
    ticks = [25, 50, 100, 200, 400]
    ax.set_xticks(ticks, map(str, ticks))
    ax.set_xticks([], minor=True)
    ax.set(xlabel="measurements", ylabel="regret, as a share of the range", title="The paper's 18 problems")
    ax.grid(alpha=0.3)
    ax.legend()
    return ax
