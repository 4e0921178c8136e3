"""Every tuned number of learning. Lengths are shares of the knobs' ranges, and σ is the noise of one reading.

Each one's last line is from `deltasafe bench heuristics --runs 24`: how the regret changes, ± a standard error, and
how many of the runs crossed a limit, if any did. None did with the values below. A longer step often gains, but 24 runs
cannot show the rare crossing that it risks.
"""

SURVEY = 4
"""Readings of the safe point from which the noise is first learnt.
On learnt curves: +5 ± 5% halved, +13 ± 11% doubled."""
COVERAGE = 2.0
"""In σ: the working noise bound, and the part of a forecast's error that is put down to noise.
On walls: 0 ± 33% halved, +82 ± 88% (2 crossed) doubled."""
SAFETY_FACTOR = 2.0
"""The working slope, over the steepest one seen.
On curves with a least slope: −1 ± 1% halved, 0 ± 1% doubled."""
SURPRISE = 4.5
"""Standard deviations beyond which a reading is measured again, and may be a glitch or a typo.
On rigs with a glitch: −1 ± 24% halved, +92 ± 38% doubled."""

DEVIATIONS = 3.0
"""The rule's k: standard deviations that a forecast must keep from the limit. Within as many, it came true.
On walls: +148 ± 91% (2 crossed) halved, +26 ± 23% doubled."""
ERROR_FACTOR = 4.0
"""The rule's m: how many times the worst error rate nearby a step must allow for.
On walls: +1 ± 64% (1 crossed) halved, +117 ± 46% doubled."""
NEARBY = 0.13
"""How far an error counts around its step, and how long a signal may read flat before it is on a floor.
On walls: +102 ± 83% (2 crossed) halved, +27 ± 29% doubled."""

FIRST_RADIUS = 0.005
"""The radius of a safe point, and the least of any.
On learnt curves: −4 ± 6% halved, −17 ± 11% doubled."""
SHORT_RADIUS = 0.018
"""The longest radius on a floor, and that of a reading which had no forecast.
On walls: +248 ± 50% halved, +100 ± 91% (1 crossed) doubled."""
LONG_RADIUS = 0.1
"""The longest radius for one knob.
On learnt rigs: +50 ± 25% halved, −38 ± 26% doubled."""
KNOB_POWER = 0.4
"""For n knobs, the longest radius is n to this power times as long.
On learnt rigs: −16 ± 28% halved, −36 ± 26% doubled."""
GROWTH = 1.5
"""The radius after a forecast that came true, over the step that was taken.
On learnt rigs: +1411 ± 54% halved, −6 ± 13% doubled."""
RESPONSE = 8.0
"""In σ: the change that shows a signal to be off its floor.
On walls: +68 ± 59% (1 crossed) halved, −18 ± 17% doubled."""
QUIETEST = 1e-3
"""The least σ, as a share of the widest margin. Otherwise any ripple of an exact signal would count as a response.
On learnt curves: 0 ± 0% halved, 0 ± 0% doubled."""

MODEL_GROWTH = 2.5
"""GROWTH while a model comes true.
On rough models: +89 ± 14% halved, −20 ± 7% doubled."""
SHIFT = 0.08
"""How far a rig's features may lie from the model's, along each knob.
On rough models: −41 ± 13% halved, +78 ± 12% doubled."""
