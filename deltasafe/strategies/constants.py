"""Every tuned number of the guided strategy. Lengths are shares of the knobs' ranges."""

# The regression's prior.
LENGTH_SCALE = 0.3
"""The distance over which a signal changes, for each of several knobs."""
LONE_LENGTH_SCALE = 0.12
"""The same for one knob, where a search can afford to look for finer features."""
CORRELATION_LENGTH = 5.0
"""With a stated L, the length scale is at most this many times amplitude / L."""
AMPLITUDE = 1.5
"""How much more a signal varies than its readings show, if those cover a length scale."""
LEAST_SHOWN = 0.05
"""The least share of a length scale that the readings are taken to cover."""
LEAST_AMPLITUDE = 5.0
"""The least amplitude, over the noise."""
PRIOR_SPREAD = 0.4
"""The standard deviation of the logarithm of each of those guesses."""
CENTRE_PRIOR = 0.8
"""In amplitudes: how far the objective is first expected to fall from the middle of the bounds, on average."""
FENCE = 10.0
"""Scores are compressed from this many times further below the best than their median is."""

# Which target is worth most, and the way there.
CANDIDATES = 40
"""Random settings of each kind that are compared."""
EXPLORATION = 2.0
"""Scales a target's standard deviation, because the climb that follows arrival finds more."""
CLIMB_COST = 0.5
"""The measurements for each knob that such a climb takes."""
LATENESS_PENALTY = 4
"""The power by which worth fades past the budget's end."""
MYOPIC_WEIGHT = 0.5
"""Of a first step's own expected improvement, beside its target's."""
EXPLORATION_STEPS = 10
"""With several knobs, uncertainty counts in full only within this many steps of the best setting."""
OPTIMISM = 1.4
"""Standard deviations added to a margin on the way to a target, since a walk can turn back."""
HORIZON = 25
"""The measurements that a plan looks ahead if there is no budget, or if drift can undo it."""
RISK_AVERSION = 2.0
"""Standard deviations that count against a recommendation, since a smooth fit overshoots a sharp peak."""

# When to stop.
TOLERANCE = 4e-4
"""The gain that a measurement must promise, as a share of the objective's range or of the safe set."""
NOISE_TOLERANCE = 0.08
"""And on top of that, as a share of the noise."""
PATIENCE = 3
"""Plans in a row that must promise too little."""
NECK_PROBABILITY = 0.3
"""For one knob: the chance that a narrow margin has more safe ground behind it."""
HIDDEN_PEAK = 0.1
"""For one knob: the height, as a share of the objective's range, from which an unseen peak is looked for."""

# With a model.
MODEL_ERROR = 0.2
"""How far the rig may differ from it, as a share: in gain, in stretch, and of how much the model varies."""
