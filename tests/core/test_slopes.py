"""`Slopes` hold only within the limits, and have signs."""

import itertools
import math
import random
from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from deltasafe import AssumptionError, Drift, InputError, Learn, Limit, SafeOptimizer, SafeTuner, Slopes, UnprovenError
from deltasafe.storage.audit import audit

pytestmark = pytest.mark.filterwarnings("ignore::deltasafe.DeltaSafeWarning")
RANGES = [(-2, 2), (0, 2), (-1, 0), (0.5, 2), (-3, -1), (1, 1), (0, 0), (-0.25, 3)]


class WildRig:
    """Within its limits, each slope is at an end of its range. Past them the signal leaps about, exactly."""

    def __init__(self, seed, knobs):
        self.rng = rng = random.Random(seed)
        self.names = [f"k{k}" for k in range(knobs)]
        self.ranges = {name: rng.choice(RANGES) for name in self.names}
        self.slopes = {name: [Fraction(rng.choice(self.ranges[name])) for _ in range(9)] for name in self.names}
        self.start = {name: rng.randint(1, 7) + 0.0 for name in self.names}
        self.noise, self.miss = rng.choice([0, 0, 1 / 16]), rng.choice([0, 0, 1 / 64])
        # Under no noise and no tolerance, the start may lie on the limit itself.
        least = self.noise + self.miss * sum(max(map(abs, ends)) for ends in self.ranges.values())
        there = float(self.tame(self.start))
        self.low, self.high = (there + side * (least + rng.choice([0, 0.5, 1, 3])) for side in (-1, 1))
        self.high += self.low == self.high
        self.low, self.high = rng.choice([(self.low, self.high), (None, self.high), (self.low, None)])

    def tame(self, x):
        def rise(name):
            return sum(slope * min(max(Fraction(x[name]) - i, 0), 1) for i, slope in enumerate(self.slopes[name][:8]))

        return sum(map(rise, self.names))

    def truth(self, x):
        value = self.tame(x)
        wildness = Fraction(1, 1000) + 500 * abs(sum(map(Fraction, x.values())) % 2 - 1) ** 4
        for limit, side in ((self.low, -1), (self.high, 1)):
            if limit is not None and side * (value - Fraction(limit)) > 0:
                return Fraction(limit) + (value - Fraction(limit)) * wildness
        return value

    def is_safe(self, a, b):
        """The signal within its limits is a sum over the knobs, so each knob's worst value is found on its own."""
        totals = [0, 0]
        for name in self.names:
            first, last = (
                Fraction(min(a[name], b[name])) - Fraction(self.miss),
                Fraction(max(a[name], b[name])) + Fraction(self.miss),
            )
            others = dict.fromkeys(self.names, 0)
            values = [
                self.tame(others | {name: x}) for x in [first, last, *range(math.ceil(first), math.floor(last) + 1)]
            ]
            totals = [totals[0] + min(values), totals[1] + max(values)]
        above = self.low is None or totals[0] - Fraction(self.noise) >= self.low
        return above and (self.high is None or totals[1] + Fraction(self.noise) <= self.high)

    def read(self, x):
        landed = {name: Fraction(value) + self.rng.choice([-1, 1]) * Fraction(self.miss) for name, value in x.items()}
        true = self.truth({name: min(max(value, 0), 8) for name, value in landed.items()})
        value = float(true + self.rng.choice([-1, 1]) * Fraction(self.noise))
        return math.nextafter(value, true) if self.noise and abs(Fraction(value) - true) > self.noise else value

    def anywhere(self):
        return {name: self.rng.randint(0, 256) / 32 for name in self.names}

    def shape(self, by_name):
        return dict(by_name) if len(self.names) > 1 else by_name["k0"]

    def named(self, x):
        return x if len(self.names) > 1 else {"k0": x}

    def search(self, **changes):
        load = Limit(
            lipschitz=Slopes(self.shape(self.ranges)), noise_bound=self.noise, at_least=self.low, at_most=self.high
        )
        return (SafeTuner if len(self.names) > 1 else SafeOptimizer)(
            bounds=self.shape(dict.fromkeys(self.names, (0, 8))),
            safe_points=[self.shape(self.start)],
            tolerance=self.shape(dict.fromkeys(self.names, self.miss)),
            resolution=self.shape(dict.fromkeys(self.names, 1 / 1024)),  # so that a noiseless reading is an exact float
            limits={"load": load},
            budget=8,
            **changes,
        )


@given(st.integers(0, 10**6), st.integers(1, 3), st.booleans())
def test_no_ask_or_leg_is_unsafe_and_no_alarm_is_false_whatever_happens_past_the_limits(seed, knobs, sweeps):
    rig = WildRig(seed, knobs)
    opt, here = rig.search(sweeps=sweeps), rig.start
    for x in [rig.anywhere() for _ in range(rig.rng.choice([0, 12]))]:
        opt.add_reading(rig.shape(x), None, {"load": rig.read(x)})
    while not opt.done:
        x = rig.named(opt.ask())
        assert rig.is_safe(x, x)
        if sweeps:
            assert all(itertools.starmap(rig.is_safe, itertools.pairwise([here, *map(rig.named, opt.route())])))
        opt.tell(rig.shape(here := x), sum(x.values()), {"load": rig.read(x)})
    assert not any(fault for _, fault in audit(opt.to_dict()["history"]))


@given(st.integers(0, 10**6), st.integers(1, 3))
def test_whatever_is_certified_is_safe_and_has_only_safe_routes(seed, knobs):
    rig = WildRig(seed, knobs)
    opt = rig.search()
    for x in [rig.start, *(rig.anywhere() for _ in range(25))]:
        opt.add_reading(rig.shape(x), 0, {"load": rig.read(x)})
    result = opt.result()
    if knobs == 1:
        assert all(rig.is_safe({"k0": low}, {"k0": high}) for low, high in result.safe_intervals)
        return
    for x in filter(result.is_safe, [rig.anywhere() for _ in range(30)]):
        assert rig.is_safe(x, x)
        try:
            stops = opt.route(end=x)
        except UnprovenError:
            continue
        assert all(itertools.starmap(rig.is_safe, itertools.pairwise([rig.start, *stops])))


def heater(slopes, *readings, noise=0, safe=4, **sides):
    limit = Limit(lipschitz=Slopes(slopes), noise_bound=noise, **sides or {"at_most": 10})
    opt = SafeOptimizer(bounds=(0, 10), safe_points=[safe], limits={"heat": limit}, budget=9)
    for x, heat in readings:
        opt.add_reading(x, None, {"heat": heat})
    return opt


def pair(**changes):
    limit = Limit(lipschitz=Slopes({"a": (1, 2), "b": (1, 2)}), noise_bound=0, at_most=10)
    given = {"bounds": dict.fromkeys("ab", (0, 10)), "safe_points": [{"a": 4, "b": 4}], "limits": {"heat": limit}}
    return SafeTuner(**given | {"budget": 9} | changes)


def test_turning_a_heater_down_is_free():
    assert heater((0, 2), (4, 6), noise=0.5).result().safe_intervals == ((0, 5.5),)
    assert heater(2, (4, 6), noise=0.5).result().safe_intervals == ((2.5, 5.5),)


def test_turning_one_knob_down_buys_room_for_another_and_the_route_takes_it_first():
    tuner = pair(sweeps=True)
    tuner.add_reading({"a": 4, "b": 4}, None, {"heat": 9})
    assert tuner.result().is_safe({"a": 1, "b": 6})
    assert not tuner.result().is_safe({"a": 1, "b": math.nextafter(6, 7)})
    assert tuner.route(end={"a": 1, "b": 6}) == [{"a": 1, "b": 4}, {"a": 1, "b": 6}]


def test_a_reading_past_the_limit_proves_nothing_however_negative_the_sum():
    assert heater((1, 2), (9, 10.5), safe=0).result().safe_intervals == ((0, 0),)


def test_a_bound_that_stays_on_the_limit_proves_nothing_but_one_that_leaves_it_does():
    assert heater((0, 2), (4, 10)).result().safe_intervals == ((4, 4),)
    assert heater((1, 2), (4, 10)).result().safe_intervals[0][0] == 0


def test_a_safe_point_whose_reading_may_be_past_the_limit_still_proves_the_way_down():
    opt = heater((1, 2), (4, 10), noise=0.5)
    assert opt.result().safe_intervals == ((0, pytest.approx(3)), (4, 4))


def test_a_reading_beyond_one_side_counts_for_the_other_as_if_it_were_at_that_side():
    opt = heater(2, (0, -1000), (6, 0.5), safe=6, at_least=0, at_most=1)
    assert opt.result().safe_intervals == ((5.75, 6.25),)
    with pytest.raises(UnprovenError):
        opt.route(end=5.5)


def test_the_envelopes_say_nothing_past_the_threshold():
    opt = SafeOptimizer(bounds=(0, 10), safe_points=[4], lipschitz=Slopes((0, 1)), noise_bound=0, threshold=0)
    opt.add_reading(4, 2)
    opt.add_reading(0, -50)
    result = opt.result()
    assert result.minorant([1, 3, 9]).tolist() == [-math.inf, pytest.approx(1), pytest.approx(2)]
    assert result.majorant([0, 1, 9]).tolist() == pytest.approx([0, 1, 7])


@pytest.mark.parametrize("drift", [None, Drift(per_hour=0.1)])
@pytest.mark.parametrize("tolerance", [0, 0.125])
def test_a_crossing_on_the_very_border_of_a_proof_is_an_alarm_whose_remedy_works(drift, tolerance):
    heat = Limit(lipschitz=Slopes((0, 1)), noise_bound=0, at_most=10, drift=drift)
    opt = SafeOptimizer(bounds=(0, 10), safe_points=[4], limits={"heat": heat}, tolerance=tolerance)
    opt.tell(opt.ask(time=0), 4, {"heat": 8}, time=0)
    opt.ask(time=0)
    with pytest.raises(AssumptionError, match="A LIMIT WAS CROSSED") as caught:
        opt.tell(opt.result(time=600).safe_intervals[0][1] + tolerance, 6, {"heat": 50}, time=0)
    call = str(caught.value).split("To go on: ")[1].splitlines()[0].removesuffix(".")
    assert not eval(f"opt.{call}", {"opt": opt, "Limit": Limit, "Slopes": Slopes, "Drift": Drift}).done


@pytest.mark.parametrize("readings", [[], [(4, 8)]])
def test_a_crossing_is_an_alarm_though_its_read_back_is_a_little_beyond_what_was_proven(readings):
    opt = heater((0, 1), *readings)
    opt.ask()
    with pytest.raises(AssumptionError, match="A LIMIT WAS CROSSED"):
        opt.tell(opt.result().safe_intervals[-1][1] + 0.003, 0, {"heat": 50})


def test_a_crossing_that_the_slopes_explain_just_beyond_the_border_is_no_alarm():
    opt = heater((0, 1), (4, 8))
    opt.ask()
    opt.tell(6.0625, 0, {"heat": 10.0625})
    assert opt.result().stop_reason is None


def test_a_crossing_well_beyond_the_border_is_no_alarm_however_steep_the_other_direction():
    opt = heater((-100, 1), (4, 8))
    opt.ask()
    opt.tell(6.5, 0, {"heat": 50})
    assert opt.result().stop_reason != "violation"


def test_an_added_crossing_is_an_alarm_up_to_the_very_border_of_a_proof():
    assert heater((0, 1), (4, 8), (6.001, 50)).result().stop_reason is None
    with pytest.raises(AssumptionError, match="A LIMIT WAS CROSSED"):
        heater((0, 1), (4, 8), (6, 50))


def test_no_noise_bound_is_offered_that_would_refute_the_safe_point():
    with pytest.raises(AssumptionError) as caught:
        heater((0, 1), (4, 7), (1, 50))
    assert caught.value.noise_bound_needed is None


@pytest.mark.parametrize("slopes", [2, (0, 2), (0.5, 2)])
@pytest.mark.parametrize("x", [3, 5])
def test_every_revision_that_is_offered_works_when_a_repeat_is_far_past_the_limit(slopes, x):
    opt = heater(slopes, (4, 6), (x, 2 + x), noise=0.05)
    with pytest.raises(AssumptionError) as caught:
        opt.add_reading(x, None, {"heat": 60})
    offered = [remedy for remedy in caught.value.remedies if remedy.changes]
    assert offered
    for remedy in offered:
        revised = eval(f"opt.{remedy.text}", {"opt": opt, "Limit": Limit, "Slopes": Slopes, "Learn": Learn})
        assert revised.result().stop_reason != "violation"


def test_the_slopes_that_are_named_still_fit_once_they_are_rounded():
    tuner = SafeTuner(
        bounds=dict.fromkeys("ab", (0, 8)),
        safe_points=[{"a": 3, "b": 5}],
        lipschitz=Slopes({"a": (0, 2), "b": (1, 1)}),
        noise_bound=0,
        threshold=3,
        direction="minimize",
        tolerance=dict.fromkeys("ab", 0.01),
        budget=9,
    )
    tuner.tell(tuner.ask(), 0)
    tuner.ask()
    with pytest.raises(AssumptionError) as caught:
        tuner.tell({"a": 3.1381, "b": 4.9121}, 53)
    assert not tuner.revised(lipschitz=caught.value.lipschitz_needed).done


def test_no_revision_is_offered_whose_noise_would_not_fit_between_the_limits():
    with pytest.raises(AssumptionError, match="leave no setting within both limits") as caught:
        heater(2, (4, 0), (4.5, 0.5), (4.5, -50), at_least=-1, at_most=1)
    assert not any(remedy.changes for remedy in caught.value.remedies)


@pytest.mark.parametrize("slopes", RANGES[:-2])
def test_the_envelopes_of_many_settings_at_once_are_those_of_each_alone(slopes):
    rng, slope = random.Random(0), sum(slopes) / 2
    opt = SafeOptimizer(bounds=(0, 10), safe_points=[4], lipschitz=Slopes(slopes), noise_bound=0.5, threshold=-99)
    for x in (rng.uniform(2, 8) for _ in range(30)):
        opt.add_reading(x, slope * x + rng.uniform(-0.5, 0.5))
    result, places = opt.result(), [i / 20 for i in range(201)]
    for envelope in (result.minorant, result.majorant):
        assert envelope(places)[::5].tolist() == pytest.approx([envelope(x) for x in places[::5]])


@pytest.mark.parametrize("heat", [8, 12])
def test_a_wrong_sign_gets_an_alarm_that_names_the_knob(heat):
    tuner = pair()
    tuner.tell(tuner.ask(), 0, {"heat": 6})
    tuner.add_reading({"a": 3, "b": 4}, 0, {"heat": 4.5})
    with pytest.raises(AssumptionError, match="The sign of the slope along 'b' looks wrong") as caught:
        tuner.add_reading({"a": 4, "b": 3}, 0, {"heat": heat})
    needed = caught.value.lipschitz_needed
    assert needed.ranges["a"][0] > 0
    assert not tuner.revised(limits={"heat": Limit(lipschitz=needed, noise_bound=0, at_most=10)}).done


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Slopes((2, 1)), "low no higher than high"),
        (lambda: Slopes({"a": (1, 2, 3)}), r"Slopes\['a'\]"),
        (lambda: Slopes(-1), "a slope with a sign"),
        (lambda: Slopes((0, math.inf)), "finite"),
        (lambda: Slopes("learn"), "not text"),
        (lambda: Learn(at_least=Slopes(1)), "plain number"),
        (lambda: Limit(lipschitz=1, noise_bound=Slopes(1), at_most=1), "for lipschitz"),
        (lambda: Limit(lipschitz=None, noise_bound=0, at_most=1), "lipschitz"),
        (lambda: heater({"x": 1}), "one knob"),
        (lambda: pair(lipschitz=Slopes({"a": 1})), "lacks the knob 'b'"),
        (lambda: pair(threshold=0, noise_bound=0), "lipschitz is required with a threshold"),
        (lambda: pair(goal=1), "noise_bound is required with a goal"),
        (lambda: heater(1).revised(strategy="paper"), "without Slopes"),
    ],
)
def test_a_bad_statement_is_refused_by_its_cause(make, message):
    with pytest.raises(InputError, match=message):
        make()
