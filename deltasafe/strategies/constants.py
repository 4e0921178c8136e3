"""Every tuned number of the guided strategy. Lengths are shares of the knobs' ranges.

Each one's last line is from `deltasafe bench heuristics --runs 24`: how the regret changes, ± a standard error.
Many constants show no effect there. Some of those matter only on rigs that these runs seldom draw, such as a spike.
"""

# The regression's prior.
LENGTH_SCALE = 0.3
"""The distance over which a signal changes, for each of several knobs.
On learnt rigs: +162 ± 99% halved, −19 ± 26% doubled."""
LONE_LENGTH_SCALE = 0.12
"""The same for one knob, where a search can afford to look for finer features.
On curves: −2 ± 2% halved, 0 ± 1% doubled."""
CORRELATION_LENGTH = 5.0
"""With a stated L, the length scale is at most this many times amplitude / L.
On curves: 0 ± 0% halved, 0 ± 0% doubled."""
AMPLITUDE = 1.5
"""How much more a signal varies than its readings show, if those cover a length scale.
On surfaces: +1 ± 1% halved, −1 ± 2% doubled."""
LEAST_SHOWN = 0.05
"""The least share of a length scale that the readings are taken to cover.
On couplers: −5 ± 13% halved, +10 ± 18% doubled."""
LEAST_AMPLITUDE = 5.0
"""The least amplitude, over the noise.
On learnt curves: 0 ± 0% halved, 0 ± 0% doubled."""
PRIOR_SPREAD = 0.4
"""The standard deviation of the logarithm of each of those guesses.
On surfaces: 0 ± 3% halved, −2 ± 2% doubled."""
CENTRE_PRIOR = 0.8
"""In amplitudes: how far the objective is first expected to fall from the middle of the bounds, on average.
On surfaces: +10 ± 10% halved, −3 ± 3% doubled."""
FENCE = 10.0
"""Scores are compressed from this many times further below the best than their median is.
On a rig with a penalty value: −21 ± 14% halved, +4 ± 15% doubled."""

# Which target is worth most, and the way there.
CANDIDATES = 40
"""Random settings of each kind that are compared.
On learnt rigs: +15 ± 32% halved, +6 ± 16% doubled."""
EXPLORATION = 2.0
"""Scales a target's standard deviation, because the climb that follows arrival finds more.
On surfaces: −5 ± 4% halved, +8 ± 10% doubled."""
CLIMB_COST = 0.5
"""The measurements for each knob that such a climb takes.
On surfaces: 0 ± 2% halved, −1 ± 1% doubled."""
LATENESS_PENALTY = 4
"""The power by which worth fades past the budget's end.
On surfaces: 0 ± 0% halved, 0 ± 0% doubled."""
MYOPIC_WEIGHT = 0.5
"""Of a first step's own expected improvement, beside its target's.
On surfaces: 0 ± 2% halved, +1 ± 2% doubled."""
EXPLORATION_STEPS = 10
"""With several knobs, uncertainty counts in full only within this many steps of the best setting.
On learnt rigs: −21 ± 27% halved, −5 ± 28% doubled."""
OPTIMISM = 1.4
"""Standard deviations added to a margin on the way to a target, since a walk can turn back.
On curves: 0 ± 0% halved, 0 ± 0% doubled."""
HORIZON = 25
"""The measurements that a plan looks ahead if there is no budget, or if drift can undo it.
On curves with no budget: +2 ± 2% halved, −1 ± 1% doubled. Measurements: 81 and 84, against 80."""
RISK_AVERSION = 2.0
"""Standard deviations that count against a recommendation, since a smooth fit overshoots a sharp peak.
On curves: −1 ± 1% halved, 0 ± 0% doubled."""

# When to stop.
TOLERANCE = 4e-4
"""The gain that a measurement must promise, as a share of the objective's range or of the safe set.
On curves with no budget: 0 ± 0% halved, +1 ± 0% doubled. Measurements: 85 and 76, against 80."""
NOISE_TOLERANCE = 0.08
"""And on top of that, as a share of the noise.
On curves with no budget: +2 ± 2% halved, +2 ± 2% doubled. Measurements: 82 and 80, against 80."""
PATIENCE = 3
"""Plans in a row that must promise too little.
On curves: −2 ± 2% halved, 0 ± 0% doubled."""
NECK_PROBABILITY = 0.3
"""For one knob: the chance that a narrow margin has more safe ground behind it.
On curves with no budget: +1 ± 0% halved, +2 ± 2% doubled. Measurements: 78 and 83, against 80."""
HIDDEN_PEAK = 0.1
"""For one knob: the height, as a share of the objective's range, from which an unseen peak is looked for.
On curves: 0 ± 0% halved, 0 ± 0% doubled."""

# With a model.
MODEL_ERROR = 0.2
"""How far the rig may differ from it, as a share: in gain, in stretch, and of how much the model varies.
On rough models: +18 ± 11% halved, +2 ± 2% doubled."""
