import pickle
import subprocess
import sys

from rigs import ROOT

from deltasafe import Done, Drift, Learn, Limit, Linear, Paper

SAMPLE = ROOT / "tests/samples/release-0.2.0-values.pickle"


def test_values_that_an_earlier_release_pickled_load_whole():
    values = pickle.loads(SAMPLE.read_bytes())
    assert [(reading.x, reading.y) for reading in values["readings"]][::2] == [(4, 2), (4, 9)]
    assert values["phase"] == values["transitions"][-1].target == Done("violation")
    assert values["explanation"].proofs[0].reading == values["readings"][0]
    assert "is safe" in str(values["explanation"])
    assert values["error"].fallback == 4
    assert values["drift"] == Drift(per_hour=1)
    assert values["limit"] == Limit(lipschitz=1, noise_bound=Learn(), at_most=3)
    assert (values["linear"], values["paper"]) == (Linear({"a": 1}, at_most=1), Paper())


def test_they_load_before_deltasafe_has_been_imported():
    program = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))['readings'][0].y)"
    assert subprocess.check_output([sys.executable, "-c", program, SAMPLE], text=True).strip() == "2.0"
