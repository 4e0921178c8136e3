import json
import re
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import attrs
import pytest
from rigs import hill, monitored

from deltasafe import Result, open_run
from deltasafe.cli import parser
from deltasafe.storage import database

pytestmark = pytest.mark.usefixtures("folder")
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX shell and signals")
INIT = "init run.db --bounds -1e1 10 --safe-point 4 --lipschitz 1 --noise-bound 0.125 --threshold -1.5e-3 --budget 4"
CONFIG = """
safe_points = [{ x = 4, y = 0.5 }]
noise_bound = 0.125
budget = 3
bounds = { y = [0, 1], x = [0, 10] }
lipschitz = { x = 1, y = 1 }
[limits.heat]
lipschitz = { x = 4, y = 4 }
noise_bound = 0.25
at_most = 30
"""
HILL = "import math, sys; x = float(sys.argv[1]); print('warming up'); print(5 - math.hypot(1, x - 6))"


def status(cli):
    return json.loads(cli("status run.db --json").out)


def test_a_person_types_one_reading_at_a_time(cli):
    assert cli(INIT).out == ""
    for _ in range(4):
        x = cli("ask run.db").out
        assert cli("ask run.db --explain") == (x, cli("ask run.db --explain").err)
        assert f"Waiting for a reading at x = {x.strip()}." in cli("status run.db").out
        cli("tell run.db", x, repr(hill(float(x))))
    assert cli("ask run.db", code=3).out == ""
    fields = status(cli)
    assert {field.name for field in attrs.fields(Result) if field.name[0] != "_"} <= set(fields)
    with open_run("run.db") as run:
        assert (fields["x"], fields["gap"], fields["stop_reason"]) == (run.result().x, run.result().gap, "budget")
        assert fields["safe_intervals"] == [list(pair) for pair in run.result().safe_intervals]
    assert cli("audit run.db").out.startswith("4 of 4 asks proven safe")
    cli("revise run.db --budget none")
    assert status(cli)["stop_reason"] is None


def test_negative_and_exponent_numbers_work_everywhere(cli):
    cli("init run.db --bounds -2e-3 -1E-4 --safe-point -1.5e-3 -.001 --lipschitz 1e3 --noise-bound 0 --threshold -1e2")
    assert cli("ask run.db").out in ("-0.0015\n", "-0.001\n")
    cli("tell run.db -1.5e-3 -2.5e+1")
    assert status(cli)["best_reading"] == {"index": 0, "x": -1.5e-3, "y": -25, "signals": {}}


def test_several_knobs_and_limits_come_from_a_config(cli):
    Path("rig.toml").write_text(CONFIG, encoding="utf-8-sig")
    cli("init run.db --config rig.toml")
    x = cli("ask run.db").out
    assert x == '{"y": 0.5, "x": 4.0}\n'
    cli("tell run.db --failed --signal heat=-2e1 --reason", "no light")
    cli("tell run.db --signal heat=-2e1", x, "1")
    cli("ask run.db")
    error = cli("tell run.db --signal heat=-2e1", '{"x": 4.5, "y": 0.5}', "3", code=4).err
    cli(re.search("`deltasafe (revise .*?)`", error)[1])
    assert status(cli)["measurements"] == 2
    assert "no light" in cli("export run.db").out


def test_audit_leads_with_a_crossing_and_points_scripts_to_status(cli):
    cli(INIT)
    assert status(cli)["crossings"] == []
    cli("ask run.db")
    cli("tell run.db 4 -1", code=4)
    cli("revise run.db --threshold -2")
    printed = cli("audit run.db")
    assert printed.out.startswith("A LIMIT WAS CROSSED in reading 0")
    assert json.loads(cli(re.search("`deltasafe (status .*?)`", printed.err)[1]).out)["crossings"] == [0]


def test_a_violation_exits_4_and_each_suggested_command_goes_on(cli):
    for choice in range(3):
        Path("run.db").unlink(missing_ok=True)
        cli(INIT)
        for x, y, code in ((4, 2.25, 0), (5, 5, 4)):
            cli("ask run.db")
            cli(f"tell run.db {x} {y}", code=code)
        cli("tell run.db --failed", code=4)
        assert "later contradicted" in cli("audit run.db").err
        cli(re.findall("`deltasafe (revise .*?)`", cli("ask run.db", code=4).err)[choice])
        cli("ask run.db")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (INIT, "never overwrites"),
        ("init new.db --bounds 0 1", "init needs --safe-point"),
        (INIT.replace("run.db", "no/run.db"), "folder no does not exist"),
        ("init new.db --config nothing.toml", "Cannot read nothing.toml"),
        ("init new.db --config notes.txt", "not valid TOML"),
        ("init new.db --config typo.toml", "Did you mean 'lipschitz'?"),
        ("ask nothing.db", "does not exist"),
        ("status notes.txt", "not a deltasafe run file"),
        ("audit notes.txt", "not a deltasafe run file"),
        ("tell run.db 4", "needs the setting X and the reading Y"),
        ("tell run.db 4 ''", "Y must be a number"),
        ("tell run.db 4 1,5", "Y must be a number"),
        ("tell run.db 4 -inf", "Y must be a finite number"),
        ("tell run.db 4 9.9E37", "overload"),
        ("tell run.db '{\"a\": 1' 2", "valid JSON"),
        ("tell run.db 4 1 --signal heat", "NAME=VALUE"),
        ("tell run.db 4 1 --signal a=1 --signal a=2", "'a' twice"),
        ("revise run.db --discard 7", "discard must be below 0"),
        ("revise run.db --threshold 3", "safe_points must be stated again"),
        ("revise run.db --lipschitz lean", "learn[:AT_LEAST]"),
        ("revise run.db --drift 1:fast", "--drift must be a number"),
        ("revise run.db --limit heat atmost 3", "Did you mean 'at_most'?"),
        ("revise run.db --limit heat at_most 3", "limits['heat']"),
        ("revise run.db --units mA", "NAME=VALUE"),
        ("ask run.db --time 2025-03-01T09:30", "with its zone"),
        ("ask run.db --fixed 3", "NAME=VALUE"),
        ("tell run.db 4 1 --give-up", "or else --failed"),
        ("correct run.db --y 1", "no reading to correct"),
        ("correct run.db 11.32", "goes after --y"),
        ("route run.db --retreat --end 4", "takes no --end"),
        ("run run.db --move mover -- measure {x}", "--move's arguments lack {x}"),
        ("run run.db --move '\"mover {x}' -- measure", "no closing quotation"),
        ("run run.db", "needs a program"),
        ("run run.db -- measure", "lack {x}"),
        ("run run.db -- ./no-such-program {x}", "Cannot start"),
        ("run run.db --timeout 0 -- measure {x}", "--timeout must be greater than 0"),
        ("plot run.db run.db", "one of the endings"),
        ("plot run.db no/run.png", "does not exist"),
        ("import run.db notes.txt", "notes.txt has no"),
        ("export run.db run.db", "not overwritten"),
        ("export run.db no/out.csv", "Cannot write"),
        ("estimate run.db", "a database"),
        ("demo 19", "from 1 to 18"),
        ("bench curve", "Did you mean 'curves'?"),
        ("launch", "invalid choice"),
    ],
)
def test_a_mistake_exits_2_with_its_cause_and_changes_nothing(cli, folder, line, cause):
    cli(INIT)
    cli("ask run.db")
    Path("notes.txt").write_text("hello there")
    Path("typo.toml").write_text("lipshitz = 1")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    output = cli(line, code=2)
    assert cause in output.err
    assert output.out == ""
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parametrize("command", parser.build()[1])
def test_each_help_has_examples_that_parse(cli, command):
    text = cli(f"{command} --help").out.split("example:")[1].replace("\\\n", " ")  # a long one goes on in the next line
    examples = re.findall(r"^  deltasafe (.*)", text, re.M)
    assert examples
    assert {parser.parse(shlex.split(example)).command for example in examples} == {command}


def test_tables_and_pictures(cli):
    cli(INIT)
    Path("scan.csv").write_text("volts;power\n4;2,5\n5;3\n5;3,25\n")
    assert "Imported 3 readings" in cli("import run.db scan.csv --x volts --y power").err
    assert "already imported" in cli("import run.db scan.csv --x volts --y power").err
    cli("export run.db out.csv")
    assert cli("export run.db").out == Path("out.csv").read_text()
    assert "lipschitz=0.5, noise_bound=0.125" in cli("estimate out.csv").out
    cli("plot run.db run.png")
    assert Path("run.png").read_bytes().startswith(b"\x89PNG")


def test_audit_exits_4_on_an_unproven_ask(cli):
    cli(INIT)
    with open_run("run.db") as run:
        history = run.to_dict()["history"]
    database.create(Path("bad.db"), [*history, {"event": "ask", "x": 9.0, "proof": []}], {})
    assert "Ask 0 (x = 9) is NOT proven" in cli("audit bad.db", code=4).out


def test_the_status_of_many_limits_fits_on_a_screen(cli):
    open_run("run.db", monitored(25)).close()
    output = cli("status run.db").out
    assert len(output.splitlines()) <= 24
    assert "Assumed for m24" in output
    assert "For the other 21 limits, add --json" in output
    assert len(json.loads(cli("status run.db --json").out)["problem"]["limits"]) == 25


def test_demo_shows_steps_a_result_and_a_picture(cli):
    output = cli("demo 3 --budget 12").out
    assert "proven by step" in output
    assert "Unsafe measurements: 0 of 12." in output
    assert Path("deltasafe-demo.png").stat().st_size > 10_000


@pytest.mark.parametrize("seed", [0, 1])
def test_the_demo_climbs_from_a_poor_start_through_every_phase_and_a_pickle(cli, monkeypatch, seed):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    output = cli(f"demo --seed {seed}").out
    phases = re.findall(r"^[ \d]{4}  ([A-Z]\w+)", output, re.M)
    assert list(dict.fromkeys(phases)) == ["ExpandingLeft", "ExpandingRight", "Merging", "Maximizing", "Done"]
    paused, resumed, measured = re.search(
        r"paused .* for (\S+) .*\n.* for (\S+) again\n +6 +\w+ +(\S+)", output
    ).groups()
    assert paused == resumed == measured
    start, end, best = map(float, re.search(r"from (\S+) to (\S+), and the best reachable is (\S+)\.", output).groups())
    assert start < 0 < 0.97 * best < end
    assert "Unsafe measurements: 0 of" in output


def test_without_matplotlib_the_demo_runs_and_plot_says_what_to_install(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "pip install matplotlib" in cli("demo --budget 3").err
    cli(INIT)
    assert "pip install matplotlib" in cli("plot run.db run.png", code=2).err


def test_ask_imports_no_extra(cli):
    cli(INIT)
    done = subprocess.run([sys.executable, "-X", "importtime", "-m", "deltasafe", "ask", "run.db"], capture_output=True)
    assert done.stdout.split() == [b"4"]
    assert b"numpy" in done.stderr
    assert not re.search(b"matplotlib|bluesky|gest_api", done.stderr)


@posix
def test_the_shell_loop_ends_at_an_alarm(cli):
    cli(INIT, "--budget", "2", "--strategy", "paper")
    loop = 'while x=$(deltasafe ask run.db); do n=$((n + 1)); deltasafe tell run.db "$x" "$(measure "$x")" || '
    loop += "deltasafe tell run.db --failed; done"
    done = subprocess.run(["sh", "-c", f"measure() {{ echo $((9 * n)); }}; {loop}"], capture_output=True, timeout=120)
    assert b"Traceback" not in done.stderr
    assert status(cli)["stop_reason"] == "violation"


@posix
def test_an_open_ask_is_not_repeated_when_its_answer_cannot_be_stored(cli):
    import resource

    cli(INIT)
    cli("ask run.db")
    size = Path("run.db").stat().st_size
    full = subprocess.run(
        ["deltasafe", "ask", "run.db"],
        capture_output=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size)),
    )
    assert (full.returncode, full.stdout) == (2, b"")
    assert b"cannot be written" in full.stderr
    assert cli("ask run.db").out == "4\n"


def test_run_loops_over_a_program_with_no_shell(cli):
    cli(INIT)
    output = cli("run run.db --", sys.executable, "-c", HILL, "{x}", "; touch made")
    assert re.findall(r"^\[(\d)/4\] x = ", output.err, re.M) == list("1234")
    assert output.out.startswith("Finished after 4 measurements")
    assert not Path("made").exists()
    cli("run run.db -- measure {x}", code=3)


@pytest.mark.parametrize(
    ("program", "why"),
    [
        ("import time; time.sleep(60)", "timed out after 0.3 s"),
        ("print(2.5); raise SystemExit('lamp is off')", "exit code 1: lamp is off"),
        ("print('2.5 mW')", "unreadable output: the last line must be a number"),
        ("import sys; sys.stdout.buffer.write(b'\\xff')", "unreadable output"),
        ("print(9.9e37)", "overload code"),
    ],
)
def test_run_counts_a_failure_and_shows_why(cli, program, why):
    cli(INIT)
    timeout = "0.3" if "sleep" in program else "60"
    assert cli(f"run run.db --timeout {timeout} --", sys.executable, "-c", program, "{x}").err.count(why) == 3
    assert (status(cli)["stop_reason"], status(cli)["measurements"]) == ("failures", 0)


def test_run_takes_signals_a_read_back_and_partial_output(cli):
    Path("rig.toml").write_text(CONFIG)
    cli("init run.db --config rig.toml")
    program = (
        "import json, os; first = not os.path.exists('seen'); open('seen', 'w');"
        "print(json.dumps({'objective': None if first else 1, 'heat': 20, 'x': 4, 'y': 0.5}))"
    )
    cli("run run.db --", sys.executable, "-c", program, "{x}", "{y}")
    with open_run("run.db") as run:
        assert [(r.x["x"], r.y, r.signals["heat"]) for r in run.readings] == [(4, None, 20), *[(4, 1, 20)] * 3]


@posix
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_stops_its_program_and_resumes(cli, how):
    cli(INIT)
    slow = "import time\ntry:\n open('started', 'w'); time.sleep(60)\nfinally: open('tidied', 'w')"
    with subprocess.Popen(
        ["deltasafe", "run", "run.db", "--", sys.executable, "-c", slow, "{x}"],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as running:
        while not Path("started").exists() and running.poll() is None:
            time.sleep(0.02)
        running.send_signal(how)
        assert b"the same command resumes it" in running.stderr.read()
    assert running.returncode == (-how if how == signal.SIGINT else 130)  # a shell reports both as 130
    assert Path("tidied").exists()
    assert status(cli)["open_ask"] == 4
    cli("run run.db --", sys.executable, "-c", HILL, "{x}")
    assert status(cli)["measurements"] == 4


@posix
@pytest.mark.parametrize(
    "deafen",
    [
        lambda: signal.signal(signal.SIGINT, signal.SIG_IGN),  # as `deltasafe run ... &` in a script does
        lambda: signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT]),
    ],
    ids=["ignored", "blocked"],
)
def test_the_program_can_make_the_rig_safe_though_run_was_started_deaf_to_sigint(cli, deafen):
    cli(INIT)
    slow = "import time\ntry:\n open('started', 'w'); time.sleep(60)\nfinally: open('made_safe', 'w')"
    command = ["deltasafe", "run", "run.db", "--", sys.executable, "-c", slow, "{x}"]
    with subprocess.Popen(command, preexec_fn=deafen) as running:
        while not Path("started").exists() and running.poll() is None:
            time.sleep(0.02)
        running.terminate()
    assert Path("made_safe").exists()


def test_a_refusal_quotes_a_long_name_whole_and_marks_what_it_cuts(cli):
    cli(INIT)
    name = "Photodiode current behind the second mirror"
    assert repr(name) in cli("tell run.db 4 1 --signal", name, code=2).err
    assert "a...a" in cli("tell run.db 4 1 --signal", "a" * 999, code=2).err
    Path("rig.toml").write_text(f"bounds = {'a' * 999}z")
    assert re.search(r"bounds = a+\.\.\.a+z\n", cli("init new.db --config rig.toml", code=2).err)


def test_run_keeps_labelled_values_from_a_program_that_fails(cli):
    Path("rig.toml").write_text(CONFIG)
    cli("init run.db --config rig.toml")
    tripped = "print('{\"heat\": 95}'); raise SystemExit(1)"
    assert "heat = 95" in cli("run run.db --", sys.executable, "-c", tripped, "{x}", "{y}", code=4).err


def test_revise_changes_only_what_it_names_and_drops_a_limit_only_on_request(cli):
    Path("rig.toml").write_text(CONFIG + CONFIG[CONFIG.index("[limits") :].replace("heat", "hum"))
    Path("change.toml").write_text("limits.hum.noise_bound = 0.5")
    cli("init run.db --config rig.toml")
    before = status(cli)["problem"]["limits"]
    assert "keeping heat <= 30" in cli("revise run.db --config change.toml").err
    assert status(cli)["problem"]["limits"] == before | {"hum": before["hum"] | {"noise_bound": 0.5}}
    cli("revise run.db --drop-limit heat")
    assert list(status(cli)["problem"]["limits"]) == ["hum"]
