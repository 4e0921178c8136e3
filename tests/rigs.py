"""Rigs and searches that the tests share."""

import math
import random
import re
from fractions import Fraction
from pathlib import Path

from hypothesis import strategies as st

import deltasafe
from deltasafe import Limit, SafeOptimizer, SafeTuner

ROOT = Path(__file__).parent.parent
HEAT = {"heat": Limit(lipschitz=4, noise_bound=0.25, at_most=30)}


def hill(x):
    """Slope at most 1, with a peak of 4 at 6."""
    return 5 - math.hypot(1, x - 6)


def optimizer(**changes):
    given = {"bounds": (0, 10), "safe_points": [4], "lipschitz": 1, "noise_bound": 0.125, "threshold": 0}
    return SafeOptimizer(**given | changes)


def bowl(x):
    """Slopes at most 1 and 10, with a peak of 4 at (6, 0.5)."""
    return 5 - math.hypot(1, x["a"] - 6, 10 * (x["b"] - 0.5))


def tuner(**changes):
    given = {
        "bounds": {"b": (0, 1), "a": (0, 10)},
        "safe_points": [{"a": 4, "b": 0.4}],
        "lipschitz": {"a": 1, "b": 10},
        "noise_bound": 0.125,
        "threshold": 0,
        "budget": 12,
    }
    return SafeTuner(**given | changes)


def monitored(count):
    """A search with learnt limits m0, m1, ... in very different units. The later a monitor, the tighter its limit."""
    scales = {f"m{k}": 10.0 ** (k % 7 - 3) for k in range(count)}
    limits = {
        name: Limit(at_most=scale * (6 + count - k), lipschitz="learn", noise_bound=scale / 100)
        for k, (name, scale) in enumerate(scales.items())
    }
    opt = SafeOptimizer(bounds=(0, 10), safe_points=[4], limits=limits, budget=9)
    for x in (4, 4.5, 5):
        opt.add_reading(x, hill(x), {name: scale * x for name, scale in scales.items()})
    return opt


def noisy(f, bound=0.125, seed=0):
    rng = random.Random(seed)
    return lambda x: f(x) + rng.uniform(-bound, bound)


def drive(opt, measure, signals=None, steps=None):
    """Run to the end, or for some steps, and return the asks."""
    asks = []
    while not opt.done and len(asks) != steps:
        assert len(asks) < 5000, "the search does not end"
        asks.append(x := opt.ask())
        opt.tell(x, measure(x), signals and signals(x))
    return asks


class ExactRig:
    """Signals made of cones of exactly the stated slopes, in rational arithmetic, with the worst noise."""

    def __init__(self, seed, knobs=0, limits=0, stepped=False, minimize=False, noise="high", log=False):
        self.rng = rng = random.Random(seed)
        self.noise, self.several = noise, knobs > 0
        self.names = [f"k{k}" for k in range(knobs)] or ["x"]
        units = {name: rng.randint(-9, 9) for name in self.names}
        offsets = {name: rng.choice([0, -500, 10**7]) for name in self.names}

        def place(name, thousandths):
            return float(f"{offsets[name] + thousandths}e{units[name] - 3}")

        steps = {name: rng.choice([1, 5, 25]) for name in self.names if stepped and rng.random() < 0.8}
        self.bounds = {name: (place(name, 0), place(name, 1000)) for name in self.names}
        self.widths = {name: high - low for name, (low, high) in self.bounds.items()}
        self.resolution = {name: float(f"{step}e{units[name] - 3}") for name, step in steps.items()}
        self.start = {name: place(name, 25 * rng.choice([0, 40, *range(41)])) for name in self.names}
        # The first knob is logarithmic if any is. One that began at 0 now spans five decades.
        self.scale = {name: "log" for k, name in enumerate(self.names) if log and (not k or rng.random() < 0.5)}
        for name in self.scale:
            if offsets[name] <= 0:
                offsets[name] = 0
                self.bounds[name] = place(name, 0.01), place(name, 1000)
                self.start[name] = place(name, rng.choice([1, 10, 40]) * steps.get(name, 0.25))
        self.signals = {name: self._signal(units) for name in ["objective", *(f"s{i}" for i in range(limits))]}
        objective = self.signals["objective"]
        objective["at_least" if minimize else "at_most"] = None
        if limits and rng.random() < 0.5:
            objective["at_least"] = objective["at_most"] = None
        for name in list(self.signals)[1:]:
            if side := rng.choice(["at_least", "at_most", None]):
                self.signals[name][side] = None
        self.arguments = {
            "bounds": self.shape(self.bounds),
            "safe_points": [self.shape(self.start)],
            "lipschitz": self.shape(objective["slopes"]),
            "noise_bound": objective["noise"],
            "threshold": objective["at_most" if minimize else "at_least"],
            "direction": "minimize" if minimize else "maximize",
            "resolution": self.resolution if self.several else self.resolution.get("x"),
            "scale": self.scale if self.several else self.scale.get("x", "linear"),
            "limits": {
                name: Limit(
                    lipschitz=self.shape(s["slopes"]),
                    noise_bound=s["noise"],
                    at_least=s["at_least"],
                    at_most=s["at_most"],
                )
                for name, s in list(self.signals.items())[1:]
            },
        }

    def _signal(self, units):
        rng = self.rng
        height = 10 ** rng.uniform(-9, 9)
        base = height * rng.choice([0, -0.7, 1e4])
        tips = [(self.anywhere(named=True), base + height * rng.uniform(0, 1)) for _ in range(rng.randint(1, 4))]
        signal = {
            "slopes": {name: height * rng.uniform(0.5, 4) / 10.0 ** units[name] for name in self.names},
            "noise": height * rng.choice([1e-9, 0.001, 0.03, 0.1]),
            "tips": tips,
            "height": height,
            "sign": rng.choice([1, -1]),
        }
        return signal | {side: self.level(signal, side) for side in ("at_least", "at_most")}

    def level(self, signal, side):
        """A limit that the start is within."""
        room = signal["noise"] + signal["height"] * self.rng.uniform(0.05, 1)
        return float(self._value(signal, self.start)) + (room if side == "at_most" else -room)

    def _value(self, signal, x):
        def cone(centre, top):
            return Fraction(top) - sum(
                Fraction(signal["slopes"][name]) * abs(Fraction(x[name]) - Fraction(centre[name])) for name in x
            )

        return signal["sign"] * max(cone(*tip) for tip in signal["tips"])

    def shape(self, by_name):
        return dict(by_name) if self.several else by_name["x"]

    def named(self, x):
        return x if self.several else {"x": x}

    def anywhere(self, named=False):
        x = {name: min(self.rng.uniform(*ends), ends[1]) for name, ends in self.bounds.items()}
        return x if named else self.shape(x)

    def search(self, **changes):
        return (SafeTuner if self.several else SafeOptimizer)(**self.arguments | changes)

    def truth(self, x, name="objective"):
        return self._value(self.signals[name], self.named(x))

    def is_safe(self, x):
        if not all(self.bounds[name][0] <= value <= self.bounds[name][1] for name, value in self.named(x).items()):
            return False
        return all(
            signal[side] is None or sign * (self.truth(x, name) - Fraction(signal[side])) >= Fraction(signal["noise"])
            for name, signal in self.signals.items()
            for side, sign in (("at_least", 1), ("at_most", -1))
        )

    def on_grid(self, x):
        return all(Fraction(repr(self.named(x)[n])) % Fraction(repr(step)) == 0 for n, step in self.resolution.items())

    def measure(self, x):
        """The objective and the signals. "high" noise is the kind that certifies the most."""
        values = {}
        for name, signal in self.signals.items():
            true, bound = self.truth(x, name), Fraction(signal["noise"])
            flattering = -1 if signal["at_least"] is None else 1
            draw = {"high": flattering, "extremes": self.rng.choice([-1, 1]), "uniform": self.rng.uniform(-1, 1)}
            value = float(true + bound * Fraction(draw[self.noise]))
            if abs(Fraction(value) - true) > bound:
                value = math.nextafter(value, float(true))
            values[name] = value
        return values.pop("objective"), values


def exact_rigs(knobs=(0,), limits=(0, 0, 1, 2)):
    return st.builds(
        ExactRig,
        seed=st.integers(0, 10**6),
        knobs=st.sampled_from(knobs),
        limits=st.sampled_from(limits),
        stepped=st.booleans(),
        minimize=st.booleans(),
        noise=st.sampled_from(["high", "extremes", "uniform"]),
        log=st.booleans(),
    )


def line(limit, start, **arguments):
    """One knob from 0 to 10, with a limit on T and no threshold."""
    return SafeOptimizer(**{"bounds": (0, 10), "safe_points": [start], "limits": {"T": limit}} | arguments)


def row(result, label):
    """What the printed result says after this label."""
    lines = (text.strip() for text in str(result).splitlines())
    return "".join(text.partition(":")[2].strip() for text in lines if text.startswith(label))


def follow(search, advice, *blanks):
    """Make the last revision that the advice offers, with these in place of its dots. Returns the revised search."""
    call = re.findall(r"\brevised?\(.*\)", str(advice))[-1]
    assert call.count("...") == len(blanks), call
    for blank in blanks:
        call = call.replace("...", repr(blank), 1)
    return eval(f"search.{call}", vars(deltasafe) | {"search": search}) or search


LEARNT = {"lipschitz": "learn", "noise_bound": "learn"}
SQUARE = {"a": (0, 10), "b": (0, 10)}


def plane(limit, start, **arguments):
    """Like `line`, with the knobs a and b. The start is a pair."""
    given = {"bounds": SQUARE, "safe_points": [dict(zip("ab", start, strict=True))], "limits": {"T": limit}}
    return SafeTuner(**given | {"budget": 40} | arguments)


def gaussian(f, sigma, seed=0):
    rng = random.Random(seed)
    return lambda x: f(x) + rng.gauss(0, sigma(x) if callable(sigma) else sigma)


def climb(opt, objective, heat, sigma=0.02, seed=0, steps=None):
    """`drive` for a `line` or a `plane`, with the same Gaussian noise on both meters."""
    meter = gaussian(heat, sigma, seed + 100)
    return drive(opt, gaussian(objective, sigma, seed), lambda x: {"T": meter(x)}, steps)


def holds(result, x):
    """Whether the result's safe set holds the setting."""
    return result.is_safe(x) if isinstance(x, dict) else any(a <= x <= b for a, b in result.safe_intervals)
