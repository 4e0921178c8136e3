"""Every tuned number of learning. Lengths are shares of the knobs' ranges, and σ is the noise of one reading."""

SURVEY = 4
"""Readings of the safe point from which the noise is first learnt."""
COVERAGE = 2.0
"""In σ: the working noise bound, and the part of a forecast's error that is put down to noise."""
SAFETY_FACTOR = 2.0
"""The working slope, over the steepest one seen."""
SURPRISE = 4.5
"""Standard deviations beyond which a reading is measured again, and may be a glitch or a typo."""

DEVIATIONS = 3.0
"""The rule's k: standard deviations that a forecast must keep from the limit. Within as many, it came true."""
ERROR_FACTOR = 4.0
"""The rule's m: how many times the worst error rate nearby a step must allow for."""
NEARBY = 0.13
"""How far an error counts around its step, and how long a signal may read flat before it is on a floor."""

FIRST_RADIUS = 0.005
"""The radius of a safe point, and the least of any."""
SHORT_RADIUS = 0.018
"""The longest radius on a floor, and that of a reading which had no forecast."""
LONG_RADIUS = 0.1
"""The longest radius for one knob."""
KNOB_POWER = 0.4
"""For n knobs, the longest radius is n to this power times as long."""
GROWTH = 1.5
"""The radius after a forecast that came true, over the step that was taken."""
RESPONSE = 8.0
"""In σ: the change that shows a signal to be off its floor."""
QUIETEST = 1e-3
"""The least σ, as a share of the widest margin. Otherwise any ripple of an exact signal would count as a response."""

MODEL_GROWTH = 2.5
"""GROWTH while a model comes true."""
SHIFT = 0.08
"""How far a rig's features may lie from the model's, along each knob."""
