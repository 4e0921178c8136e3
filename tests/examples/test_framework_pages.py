"""The recipes in docs/frameworks, as printed, on rigs that misbehave."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
from rigs import ROOT

from deltasafe import AssumptionError, Drift, SafeOptimizer, open_run

pytestmark = pytest.mark.usefixtures("folder")
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX shell")


def snippets(page, language):
    text = (ROOT / "docs/frameworks" / page).read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.M | re.S)


def run_recipe(package, old="", new=""):
    """Its names, after `old` has been replaced. It may end in an alarm."""
    pytest.importorskip(package)
    (code,) = snippets(f"{package}.md", "python")
    assert old in code
    names = {}
    try:
        exec(code.replace(old, new), names)
    except AssumptionError as error:
        names["alarm"] = error
    return names


@posix
def test_the_sweeping_loop_ends_if_measuring_keeps_failing():
    # A program that fails may have printed a number. It ends the shell, if that goes on far too long.
    failing = 'python() { echo . >> calls; [ "$(wc -l < calls)" -lt 30 ] || kill $$; echo 3; return 1; }\n'
    subprocess.run(["sh", "-c", failing + snippets("shell.md", "sh")[1]], capture_output=True)
    with open_run("sweep.db") as run:
        assert (run.done, run.readings) == (True, ())


@posix
def test_the_sweeping_loop_measures_nothing_after_a_failed_move():
    loop = snippets("shell.md", "sh")[1].replace('echo "go to $1 and wait"', "echo $1; return 1")
    done = subprocess.run(["sh", "-c", f"python() {{ echo 3; }}\n{loop}"], capture_output=True, text=True)
    with open_run("sweep.db") as run:
        assert (done.stdout.split(), run.readings) == (["4"], ())


def test_the_matlab_line_keeps_messages_out_of_the_setting():
    drift = Drift(per_hour=0.1)
    opt = SafeOptimizer(bounds=(0, 9), safe_points=[4], lipschitz=1, noise_bound=1, threshold=0, budget=3, drift=drift)
    open_run("run.db", opt).close()
    command, file = re.findall(r'\("(.*?)"\)', snippets("shell.md", "matlab")[0])
    # As MATLAB's system() does, this hands the line to the shell, and merges the two streams.
    done = subprocess.run(command, shell=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    assert (done.returncode, float(Path(file).read_text())) == (0, 4)
    assert done.stdout.strip()


def test_qcodes_saves_every_reading_and_ends_at_the_best():
    names = run_recipe("qcodes")
    saved = names["saver"].dataset.get_parameter_data()["current"]
    assert list(saved["gate"]) == pytest.approx([reading.x for reading in names["run"].readings])
    assert min(saved["current"]) >= 0
    assert names["gate"]() == names["run"].result().x == pytest.approx(6, abs=0.5)


def test_qcodes_retreats_after_an_alarm():
    names = run_recipe("qcodes", "5 - abs(gate() - 6)", "3 if gate() == 4 else -9")
    assert (names["alarm"].fallback, names["gate"]()) == (4, 4)


def test_qcodes_measures_where_it_asked_though_the_driver_rounds():
    names = run_recipe("qcodes", "set_cmd=None,", "set_cmd=None, set_parser=lambda x: round(x, 2),")
    asked = [reading.x for reading in names["run"].readings]
    assert len(set(asked)) > 2
    assert asked == [round(x, 2) for x in asked]


def test_pymeasure_saves_every_reading_and_ends_at_the_best():
    names = run_recipe("pymeasure")
    results = names["worker"].results
    with open_run("source.db") as run:
        assert results.data["voltage"].tolist() == [reading.x for reading in run.readings]
        assert names["source"].voltage == run.result().x == pytest.approx(6, abs=0.5)
    assert results.data["power"].min() >= 0
    assert results.procedure.status == results.procedure.FINISHED


def test_pymeasure_retreats_after_an_alarm_and_raises_it():
    names = run_recipe("pymeasure", "5 - abs(self.voltage - 6)", "3 if self.voltage == 4 else -9")
    procedure = names["worker"].results.procedure
    assert (procedure.status, names["source"].voltage) == (procedure.FAILED, 4)
    assert names["alarm"].fallback == 4
