"""Couple a beam into a fibre with two mirrors, and never lose the lock, also while the mirrors turn.

Each mirror has a horizontal and a vertical tilt. They act in pairs: turning one alone soon loses the light, and the
way to the optimum is to walk both against each other. For a real rig, replace `rig.move` and `rig.measure`.
"""

import math

from deltasafe import SafeTuner
from deltasafe.simulation import SimulatedRig

WAIST = 0.5  # mm, of the beam at the coupling lens
DIVERGENCE = 0.78 / (math.pi * WAIST)  # mrad, at a wavelength of 0.78 micrometres
ARMS = {"h1": 0.6, "h2": 0.1, "v1": 0.6, "v2": 0.1}  # m, from each knob's mirror to the lens
LOCK = 0.2  # with less coupling than this, the laser's lock is lost

# The coupling is exp(-r²), where r is the beam's offset in waists and its angle in divergences, added in quadrature.
# It changes by at most √(2/e) per unit of r. A tilt turns the beam twice as far, which over the arm also shifts it.
SLOPES = {knob: math.sqrt(2 / math.e) * 2 * math.hypot(arm / WAIST, 1 / DIVERGENCE) for knob, arm in ARMS.items()}


def coupling(tilts):
    """The simulated truth, which the tuner never sees."""
    aligned, r2 = {"h1": 0.3, "h2": -0.34, "v1": -0.26, "v2": 0.31}, 0
    for pair in (("h1", "h2"), ("v1", "v2")):
        turns = {knob: 2 * (tilts[knob] - aligned[knob]) for knob in pair}
        r2 += (sum(ARMS[knob] * turns[knob] for knob in pair) / WAIST) ** 2 + (sum(turns.values()) / DIVERGENCE) ** 2
    return 0.95 * math.exp(-r2)


def align(seed=0):
    tuner = SafeTuner(
        bounds=dict.fromkeys(ARMS, (-1, 1)),
        safe_points=[dict.fromkeys(ARMS, 0)],  # as the mirrors stand now
        resolution=dict.fromkeys(ARMS, 0.001),
        lipschitz=SLOPES,
        noise_bound=0.005,
        threshold=LOCK,
        sweeps=True,
        budget=80,
        units=dict.fromkeys(ARMS, "mrad"),
    )
    rig = SimulatedRig(tuner, coupling, seed=seed)
    while not tuner.done:
        tilts = tuner.ask()
        for stop in tuner.route():  # within each leg, the knobs may turn in any order
            rig.move(stop)
        tuner.tell(tilts, rig.measure())
    for stop in tuner.route():  # to the recommendation
        rig.move(stop)
    return tuner, rig


if __name__ == "__main__":
    tuner, rig = align()
    print(tuner.result())
    print(f"The coupling rose from {coupling(tuner.readings[0].x):.0%} to {coupling(rig.position):.0%}.")
    print(f"Unsafe: {rig.unsafe} of {rig.measurements} measurements, and {rig.unsafe_legs} of {rig.legs} legs.")
