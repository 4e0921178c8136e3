from pathlib import Path

import pytest

CONFIG = """bounds = [0, 8]
safe_points = [1]
lipschitz = 1
noise_bound = 0.1
budget = 6
[limits.heat]
lipschitz = 2
noise_bound = 0.5
at_most = 20
"""


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("0.5", '"0.5"', 'limits.heat.noise_bound is the text "0.5". Remove the quotes, and write 0.5.'),
        ("0.5", "'.5'", "Remove the quotes, and write 0.5."),
        ("8]", '"8"]', 'bounds[1] is the text "8". Remove the quotes, and write 8.'),
        ("[0, 8]", '"[0, 8]"', 'bounds is the text "[0, 8]". Remove the quotes.'),
        ("[1]", '[{ kp = "1" }]', "safe_points[0].kp is the text"),
        ("= 20", '= "20 C"', 'limits.heat.at_most is the text "20 C". Write a number'),
        ("0.5", '"0,5"', "with a point as its decimal mark"),
        ("0.5", "0,5", "noise_bound = 0,5\nNumbers are written like"),
        ("budget = 6", "strategy = { name = 'paper', repeats = '5' }", "strategy.repeats is the text"),
        ("0.5", "-0.5", "'heat'"),
        ("0.5", "true", "'heat'"),
        ("at_most = 20", "", "'heat'"),
    ],
)
def test_a_wrong_value_is_named_by_its_key_in_the_file_s_terms(cli, old, new, cause):
    Path("rig.toml").write_text(CONFIG.replace(old, new))
    error = cli("init run.db --config rig.toml", code=2).err
    assert cause in error
    assert "float()" not in error
    assert not Path("run.db").exists()


@pytest.mark.parametrize("spelling", ["MINIMIZE", "Minimize"])
def test_a_direction_may_be_in_any_letter_case(cli, spelling):
    Path("rig.toml").write_text(f'direction = "{spelling}"\n{CONFIG}')
    cli("init run.db --config rig.toml")
    assert '"direction": "minimize"' in cli("status run.db --json").out


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("threshold =\u00a0 0", "U+00A0 (no-break space)"),
        ("\u200bthreshold = 0", "U+200B (zero width space)"),
        ("threshold = 1e\u22123", "U+2212 (minus sign)"),
        ("direction = \u201cminimize\u201d", "U+201C (left double quotation mark)"),
        ("threshold = 5 µW  # \u00a0", "with no unit"),
    ],
)
def test_a_pasted_character_that_only_looks_right_is_named(cli, line, cause):
    Path("rig.toml").write_text(f"bounds = [0, 10]\n{line}\nlipschitz = 1\n", encoding="utf-8")
    assert cause in cli("init run.db --config rig.toml", code=2).err
