"""The commands that need no rig. Each docstring is the command's help."""

from __future__ import annotations

from argparse import Namespace

import numpy as np

from deltasafe.benchmark import drift, kinds, learning, moves, speed
from deltasafe.benchmark import sections as tables
from deltasafe.cli import pictures
from deltasafe.cli.messages import say
from deltasafe.core import checks
from deltasafe.core.errors import InputError
from deltasafe.simulation import curves

# Speed comes first, so that the peak memory is its own.
SECTIONS = ("speed", "curves", "knobs", "families", "heuristics", "moves", "drift", "learning", "published", "mistakes")


def demo(args: Namespace) -> None:
    """Tune a simulated rig, and show the steps, the result and, with matplotlib, a picture."""
    if args.plot:
        pictures.require_writable(args.plot)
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
    if not pictures.available():
        say("For a picture as well: pip install matplotlib")
        return
    file = args.plot or "deltasafe-demo.png"
    pictures.save(pictures.of_demo(opt, *(column[::100] for column in curve.table)), file)
    say(f"Saved a picture as {file}.")


def bench(args: Namespace) -> None:
    """Reproduce the figures in the docs. All sections together take about half an hour."""
    runs, chosen = checks.whole("--runs", args.runs, 1), args.sections or SECTIONS
    checks.keyed("bench", dict.fromkeys(chosen), "section", SECTIONS, complete=False)
    if args.plot:
        pictures.require_writable(args.plot)
        if "curves" not in chosen:
            raise InputError("--plot draws the section 'curves', which was not chosen.")
    points: tables.Points = {}
    sections = {
        "speed": speed.speed(),
        "curves": tables.curves(runs, points, args.rows),
        "knobs": tables.knobs(runs, args.rows),
        "families": kinds.families(runs),
        "heuristics": kinds.heuristics(runs),
        "moves": moves.moves(runs),
        "drift": drift.drift(runs),
        "learning": learning.learning(runs),
        "published": tables.published(runs),
        "mistakes": tables.mistakes(runs),
    }
    for name in filter(chosen.__contains__, SECTIONS):
        for line in sections[name]:
            print(line, flush=True)
        if name == "curves" and args.plot:
            pictures.save(pictures.of_regret(points), args.plot)
