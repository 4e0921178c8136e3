import inspect
import json
import re
import shlex
from pathlib import Path

import attrs
import pytest

from deltasafe import Drift, Learn, Limit, Linear, SafeOptimizer, SafeTuner, open_run
from deltasafe.cli import parser
from deltasafe.core.problem import forms
from deltasafe.search import arguments, plain
from deltasafe.text import notation

ONE = "init run.db --bounds 0 10 --safe-point 4 --lipschitz 1 --noise-bound 0.1 --threshold 0 --budget 20"
SEVERAL = """
bounds = { a = [0, 10], room = [10, 40] }
safe_points = [{ a = 4, room = [15, 30] }]
lipschitz = { learn = true, at_least = { a = 1, room = 0 } }
noise_bound = "learn:0.1"
threshold = 0
budget = 20
goal = 9
sweeps = true
max_step = { a = 2, room = 30 }
tolerance = { a = 0.01 }
drift = { per_hour = 0.1, at_most = 1 }
valid_for = 60
units = { a = "mA", heat = "K" }
constraints = [{ weights = { a = 1, room = -1 }, at_most = 0 }, { weights = { a = 1 }, at_least = 1 }]
limits.heat = { lipschitz = "learn", noise_bound = 0.5, at_most = 30, drift = { per_hour = 2 } }
"""


def problem(cli):
    return json.loads(cli("status run.db --json").out)["problem"]


def several(cli, text=SEVERAL):
    Path("rig.toml").write_text(text)
    cli("init run.db --config rig.toml")


@pytest.mark.parametrize(("kind", "other"), [(SafeOptimizer, "several knobs"), (SafeTuner, "one knob")])
def test_the_table_of_arguments_agrees_with_the_signatures(kind, other):
    signature = inspect.signature(kind).parameters
    assert set(signature) == {p.name for p in arguments.PARAMETERS if p.only_for != other}
    for name, parameter in signature.items():
        described = arguments.ALL[name]
        assert described.required == (parameter.default is parameter.empty)
        if not described.required:
            assert (parameter.default or None) == (described.default or None)
    assert set(arguments.ALL) - {"model_calls"} <= set(vars(parser.parse(["revise", "run.db"])))


@attrs.frozen
class Sigmas(forms.Form):
    TAG, ARGUMENTS = "sigmas", ("noise_bound",)

    sigma: float
    count: float = 5.0


def test_a_new_form_gets_its_flag_and_its_saved_form_from_its_class(monkeypatch):
    monkeypatch.setitem(forms.FORMS, "sigmas", Sigmas)
    saved = notation.bound("--noise-bound", "sigmas:0.1")
    assert plain.encode(Sigmas(0.1)) == {"sigmas": True, "sigma": 0.1, "count": 5}
    assert plain.decode_arguments({"noise_bound": saved}) == {"noise_bound": Sigmas(0.1)}
    assert notation.written(Sigmas(0.1, 3.0)) == "sigmas:0.1:3"
    assert notation.usage("noise_bound") == "learn[:AT_LEAST] or gaussian:SIGMA[:RISK] or sigmas:SIGMA[:COUNT]"
    assert notation.usage("lipschitz") == "learn[:AT_LEAST] or slopes:RANGES"


def test_capitals_do_not_matter_in_a_word(cli):
    several(cli, SEVERAL + 'direction = "MINIMIZE"')
    assert problem(cli)["direction"] == "minimize"
    cli("revise run.db --direction MAXIMIZE --safe-point a=4,room=20")
    assert problem(cli)["direction"] == "maximize"


def test_flags_state_the_same_problem_as_python(cli):
    cli(
        "init run.db --bounds -10 10 --safe-point -2:-1 x=4 --lipschitz learn:0.4 --noise-bound learn --threshold 0 "
        "--budget 9 --goal 7 --sweeps --max-step 1 --tolerance 0.01 --drift 0.1:2 --valid-for 30 --units x=mA "
        "--limit heat lipschitz 2 --limit heat noise-bound learn:0.5 --limit heat at_least -5 --limit heat drift 3"
    )
    heat = Limit(lipschitz=2, noise_bound=Learn(at_least=0.5), at_least=-5, drift=Drift(per_hour=3))
    stated = {"lipschitz": Learn(at_least=0.4), "noise_bound": "learn", "threshold": 0, "budget": 9, "goal": 7}
    stated |= {"sweeps": True, "max_step": 1, "tolerance": 0.01, "drift": Drift(per_hour=0.1, at_most=2)}
    stated |= {"valid_for": 30, "units": {"x": "mA"}, "limits": {"heat": heat}}
    open_run("run.db", SafeOptimizer(bounds=(-10, 10), safe_points=[(-2, -1), 4], **stated)).close()
    assert "lipschitz learn:0.4, noise_bound learn, drift 0.1:2" in cli("status run.db").out


def test_a_toml_file_states_the_same_problem_as_python(cli):
    several(cli)
    tuner = SafeTuner(
        bounds={"a": (0, 10), "room": (10, 40)},
        safe_points=[{"a": 4, "room": (15, 30)}],
        lipschitz=Learn(at_least={"a": 1, "room": 0}),
        noise_bound=Learn(at_least=0.1),
        **{"threshold": 0, "budget": 20, "goal": 9, "sweeps": True, "valid_for": 60, "tolerance": {"a": 0.01}},
        max_step={"a": 2, "room": 30},
        drift=Drift(per_hour=0.1, at_most=1),
        units={"a": "mA", "heat": "K"},
        constraints=[Linear({"a": 1, "room": -1}, at_most=0), Linear({"a": 1}, at_least=1)],
        limits={"heat": Limit(lipschitz="learn", noise_bound=0.5, at_most=30, drift=Drift(per_hour=2))},
    )
    open_run("run.db", tuner).close()
    assert "constraint a=1,room=-1 at_most 0" in cli("status run.db").out


def test_revise_keeps_every_knob_key_and_constraint_that_it_does_not_name(cli):
    several(cli)
    expected = problem(cli)
    cli("revise run.db --max-step a=1 --tolerance a=none,room=0.5 --units objective=V --no-sweeps --goal none")
    cli("revise run.db --lipschitz a=2,room=0 --constraint a=1 at_least none --constraint a=1,room=-1 at_least -30")
    cli("revise run.db --drop-limit heat --units a=none --constraint a=2 at_most 19")
    expected |= {"max_step": {"a": 1, "room": 30}, "tolerance": {"room": 0.5}, "units": {"objective": "V"}}
    expected |= {"sweeps": False, "goal": None, "lipschitz": {"a": 2, "room": 0}, "limits": {}}
    expected["constraints"] = [
        {"weights": {"a": 1, "room": -1}, "at_least": -30, "at_most": 0},
        {"weights": {"a": 2}, "at_least": None, "at_most": 19},
    ]
    assert problem(cli) == expected


def test_fixed_values_and_times_reach_the_search(cli):
    several(cli)
    assert cli("ask run.db --pairs --fixed room=21.5 --time 2025-03-01T09:30+01:00") == (
        "a=4,room=21.5\n",
        "Measure it by 2025-03-01 08:31:00 UTC, or ask again.\n",
    )
    fields = json.loads(cli("status run.db --json").out)
    assert (fields["expires"], fields["fixed"], fields["proven"]) == (1740817860, {"room": 21.5}, False)
    assert "has expired" in cli("status run.db").out
    assert "expired" in cli("tell run.db a=4,room=21.5 3 --signal heat=20 --time 1740818000").err
    assert "room = 35" in cli("ask run.db --fixed room=35", code=5).err
    with open_run("run.db") as run:
        assert run.readings[0].time == 1740818000


def test_giving_up_closes_the_ask_at_once(cli):
    cli(ONE, "--safe-point", "6")
    first = cli("ask run.db").out
    assert "stays open" in cli("tell run.db --failed").err
    assert "closed" in cli("tell run.db --failed --give-up").err
    assert cli("ask run.db").out != first


def test_no_output_of_a_learning_search_says_proven(cli):
    said = [*cli(ONE, "--lipschitz", "learn", "--noise-bound", "learn", "--budget", "10", "--sweeps")]
    for step in range(10):
        said += (asked := cli("ask run.db --explain"))
        said += [*cli("route run.db"), *cli("tell run.db", asked.out, str(float(asked.out) + step % 2 / 50))]
    for command in ("status", "audit", "route", "export", "revise"):
        said += cli(f"{command} run.db")
    assert "estimate" in "".join(said)
    assert not re.search("proven|proves", "".join(said), re.IGNORECASE)


LIMITS = """
bounds = { a = [0, 10], "b c" = [0, 10] }
safe_points = [{ a = 4, "b c" = 4 }, { a = [1, 2], "b c" = 1 }]
lipschitz = { a = 1, "b c" = 1 }
noise_bound = 0.1
budget = 9
limits."T's °C" = { lipschitz = { a = 1, "b c" = 2 }, noise_bound = 0.1, at_most = 30 }
limits.hum = { lipschitz = { a = 1, "b c" = 1 }, noise_bound = 0.1, at_least = -5, at_most = 5 }
"""


def pasted(text):
    return [shlex.split(command) for command in re.findall("`deltasafe (revise .*?)`", text)]


@pytest.mark.parametrize(
    ("x", "y", "heat", "hours"),
    [(4.5, 4, 23, 9), (4, 2, 21, 0), (4.5, 1, 33, 0), (4, 1, 33, 0)],
    ids=["two signals overnight", "a repeat", "a crossing", "a false safe point"],
)
def test_every_command_that_an_alarm_offers_goes_on_when_pasted(cli, x, y, heat, hours):
    several(cli, LIMITS)
    for a, value, signal, time, code in ((4, 1, 20, 0, 0), (x, y, heat, 3600 * hours, 4)):
        cli(f"ask run.db --time {time}")
        told = [f"a={a},b c=4", str(value), "--signal", f"T's °C={signal}", "--signal", "hum=0"]
        alarm = cli(f"tell run.db --time {time}", *told, code=code).err
    assert alarm.startswith("Reading 1: objective")
    assert not re.search(r"\w\(", alarm)
    assert pasted(alarm) == pasted(cli("status run.db").out) != []
    halted = Path("run.db").read_bytes()
    for words in pasted(alarm):
        Path("run.db").write_bytes(halted)
        cli("", *words)
        assert list(problem(cli)["limits"]) == ["T's °C", "hum"]
        cli("ask run.db")


def test_the_remedy_for_a_refused_revision_makes_that_revision_too(cli):
    cli(ONE)
    for x, y in ((4, 2), (5, 3)):
        cli("ask run.db")
        cli(f"tell run.db {x} {y}")
    refusal = cli("revise run.db --lipschitz 0.1 --budget 30 --sweeps --bounds -1 10", code=4).err
    cli("", *pasted(refusal)[0])
    revised = problem(cli)
    assert (revised["budget"], revised["sweeps"], revised["bounds"]) == (30, True, [-1, 10])
    assert revised["lipschitz"] + 2 * revised["noise_bound"] >= 1


def test_a_scale_is_stated_by_a_flag_or_a_key_and_shown_only_if_it_is_used(cli):
    cli("init one.db --bounds 1e-5 1 --safe-point 1e-4 --lipschitz 1 --noise-bound 0.1 --threshold 0 --scale log")
    assert "scale log" in cli("status one.db").out
    assert "above 0" in cli("revise one.db --bounds 0 1", code=2).err
    cli("revise one.db --scale linear")
    assert "scale" not in cli("status one.db").out

    several(
        cli,
        """
        bounds = { kp = [1e-5, 1], ki = [1e-5, 1] }
        safe_points = [{ kp = 1e-4, ki = 1e-4 }]
        lipschitz = { kp = 1, ki = 1 }
        noise_bound = 0.1
        threshold = 0
        budget = 5
        scale = { kp = "log" }
        """,
    )
    cli("revise run.db --scale ki=log")
    assert "scale kp=log,ki=log" in cli("status run.db").out
    cli("revise run.db --scale kp=none")
    assert "scale ki=log" in cli("status run.db").out
