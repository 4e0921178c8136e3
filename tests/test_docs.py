"""Every snippet runs and prints what its page shows, every link leads somewhere, and the reference is complete.

A `text` block right after a snippet is that snippet's output. To rewrite those blocks from the real output, run this
file with DELTASAFE_REFRESH_DOCS=1.
"""

import math
import os
import random
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from rigs import ROOT

import deltasafe
from deltasafe.cli import parser

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SNIPPET = re.compile(r"^```(python|sh|toml)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.M | re.S)
NUMBER = re.compile(r"(?<![\w.])-?\d+(?:\.\d+)?(?:e[-+]?\d+)?")
TOLERANCE = 0.3  # of a number's size: another machine may round differently, and then take other steps


def text(page):
    return (ROOT / page).read_text(encoding="utf-8")


def snippets(page):
    return list(SNIPPET.finditer(text(page)))


def agrees(shown, printed):
    """Whether the words are the same, and the numbers are close."""
    if NUMBER.sub("#", shown).split() != NUMBER.sub("#", printed).split():
        return False
    pairs = zip(NUMBER.findall(shown), NUMBER.findall(printed), strict=True)
    return all(math.isclose(float(a), float(b), rel_tol=TOLERANCE) for a, b in pairs)


def output_of(language, code, names, capsys):
    """Run a snippet, or save it if its first line names a file."""
    if named := re.match(r"# (\w+\.(py|toml))\n", code):
        Path(named[1]).write_text(code, encoding="utf-8")
        return ""
    if language == "python":
        exec(code, names)
        return capsys.readouterr().out
    assert language == "sh"
    if "-m venv" in code or "deltasafe bench" in code:
        # Installing and the full benchmark take minutes, so only their commands are parsed.
        for command in re.findall(r"deltasafe (\w.*)", code):
            assert parser.parse(shlex.split(command)).command in ("demo", "bench")
        return ""
    done = subprocess.run(["sh", "-ec", code], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    assert done.returncode == 0, done.stdout
    assert not re.search("error:|FAILED", done.stdout)
    return done.stdout


@pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX shell")
@pytest.mark.parametrize("page", list(filter(snippets, PAGES)), ids=lambda page: page.name)
def test_the_snippets_run_in_order_and_print_what_is_shown(page, folder, capsys):
    if page.stem in ("bluesky", "qcodes", "pymeasure"):
        pytest.importorskip(page.stem, reason="needs the frameworks extra")
    names = {}
    random.seed(0)
    outputs = [output_of(snippet[1], snippet[2], names, capsys) for snippet in snippets(page)]
    if os.environ.get("DELTASAFE_REFRESH_DOCS"):
        refresh(page, outputs)
    for snippet, printed in zip(snippets(page), outputs, strict=True):
        if (shown := snippet[3]) is not None:
            assert agrees(shown, printed), f"The page shows\n{shown}but the snippet prints\n{printed}"


def refresh(page, outputs):
    content = text(page)
    for snippet, printed in reversed(list(zip(snippets(page), outputs, strict=True))):
        if snippet[3] is not None:
            content = content[: snippet.start(3)] + printed + content[snippet.end(3) :]
    page.write_text(content, encoding="utf-8")


@pytest.mark.parametrize("printed", ["Loss: about 3.4 at x1", "Gain: about 7 at x1", "Gain: about 3.4 at x2", "Gain:"])
def test_shown_output_may_differ_only_a_little_in_its_numbers(printed):
    assert agrees("Gain: about 3.4 at x1", "Gain: about 3.25 at x1")
    assert not agrees("Gain: about 3.4 at x1", printed)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", text(target), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


def test_the_reference_names_everything_public():
    assert [name for name in deltasafe.__all__ if not re.search(rf"\b{name}\b", text("docs/api.md"))] == []
    for name, command in parser.build()[1].items():
        wanted = {f"`{name} ", *re.findall(r"--[a-z][\w-]+", command.format_help())} - {"--help"}
        assert [word for word in wanted if word not in text("docs/command.md")] == []


def test_the_script_to_copy_stays_cool_and_resumes(folder, capsys):
    random.seed(0)
    first = runpy.run_path(str(ROOT / "docs/examples/own_rig.py"))["run"]
    assert max(20 + 0.005 * reading.x**2 for reading in first.readings) <= 40
    assert 58 < first.result().x < 63.3
    assert runpy.run_path(str(ROOT / "docs/examples/own_rig.py"))["run"].readings == first.readings
    assert "Setting to use" in capsys.readouterr().out
