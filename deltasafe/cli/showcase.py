"""The commands that need no rig. Each docstring is the command's help."""

from __future__ import annotations

import pickle
from argparse import Namespace
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from attrs import evolve

from deltasafe.benchmark import ablation, lab, learning, models, scale, speed
from deltasafe.benchmark import sections as tables
from deltasafe.cli.console import say
from deltasafe.cli.reporting import picture_format, save_picture
from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.core.machine.phases import Transition
from deltasafe.plot import layout, marks, picture
from deltasafe.plot.scene import Scene
from deltasafe.search.base import Search, seconds, state_of
from deltasafe.search.optimizers import SafeOptimizer
from deltasafe.simulation import curves
from deltasafe.simulation.rig import SimulatedRig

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
    "models",
    "scale",
    "published",
    "mistakes",
)
_DEMO_PROBLEM = 5
_POOR_START = {"safe_points": [4.2], "noise_bound": 0.05}  # at the bottom of the valley between its two peaks
_PAUSE_AFTER = 5  # measurements


def demo(args: Namespace) -> None:
    """Tune a simulated rig, and show the steps, the result and, with matplotlib, a picture.

    The rig starts in a valley between two peaks, with unsafe settings beyond both. On the way the search is pickled,
    and goes on from the pickle. With N, it plays one of the paper's problems from random safe points instead.
    """
    if args.plot:
        picture_format(args.plot)
    if args.problem is None:
        trial = evolve(curves.trial(_DEMO_PROBLEM, args.seed), stated=_POOR_START)
    else:
        trial = curves.trial(args.problem, args.seed)
    opt, rig = trial.start("uniform", budget=args.budget, strategy=args.strategy)
    curve, given = trial.curve, trial.arguments
    print(
        f"A simulated rig (problem {curve.number} of 18), with a knob from {curve.bounds[0]} to {curve.bounds[1]}.\n"
        f"Goal: the highest signal, with no reading ever below {curve.threshold}.\n"
        f"Known: the slope is at most {given['lipschitz']:.4g}, the noise at most {given['noise_bound']:.4g}, "
        f"and it is safe at {', '.join(f'{x:.5g}' for x in given['safe_points'])}.\n"
    )
    opt = _play(opt, rig)
    result = opt.result()
    start, end = (float(curve.f(np.array(x))) for x in (opt.readings[0].x, result.x))
    print(
        f"\n{result}\n\nThe simulator knows the truth: the signal went from {start:.4g} to {end:.4g}, and the best "
        f"reachable is {trial.reachable[1].max():.4g}.\nUnsafe measurements: {rig.unsafe} of {rig.measurements}."
    )
    if not picture.available():
        say("For a picture as well: pip install matplotlib")
        return
    file = args.plot or "deltasafe-demo.png"
    save_picture(_demo_picture(opt, curve), file)
    say(f"Saved a picture as {file}.")


def bench(args: Namespace) -> None:
    """Reproduce the figures in the docs. All sections together take hours; one section, or fewer --runs, is quicker."""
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
        "models": models.models(runs),
        "scale": scale.scale(runs),
        "published": tables.published(runs),
        "mistakes": tables.mistakes(runs),
    }
    for name in sorted(set(chosen), key=SECTIONS.index):
        for line in sections[name]:
            print(line, flush=True)
        if name == "curves" and args.plot:
            save_picture(_regret_picture(points), args.plot)


def _play(opt: SafeOptimizer, rig: SimulatedRig) -> SafeOptimizer:
    """Print each step of the search. Returns the search that finished it, which may be one from a pickle."""
    print(f"{'step':>4}  {'phase':<14} {'setting':>10} {'reading':>10}   why it is safe")
    shown = 0
    while not opt.done:
        x = opt.ask()
        # The last of the new phases is that of this step.
        _print_passed(opt.transitions[shown:-1])
        shown = len(opt.transitions)
        if rig.measurements == _PAUSE_AFTER:
            saved = pickle.dumps(opt)
            print(f"      ... paused with the ask for {x:.4f} open, and pickled into {len(saved)} bytes")
            opt = pickle.loads(saved)
            x = opt.ask()
            print(f"      ... resumed from the pickle, which asks for {x:.4f} again")
        phase, proofs, y = opt.phase, opt.explain().proofs, rig.measure(x)
        opt.tell(x, y)
        why = f"proven by step {proofs[0].reading.index + 1}" if proofs else "given"
        print(f"{rig.measurements:4}  {phase!s:<14} {x:10.4f} {y:10.4f}   {why}")
    _print_passed(opt.transitions[shown:])
    return opt


def _print_passed(transitions: Sequence[Transition]) -> None:
    """A row for each phase that the machine entered and measured nothing in."""
    for transition in transitions:
        print(f"      {transition.target}")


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
