"""Every snippet runs, every link leads somewhere, and the reference is complete."""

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


def text(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page):
    return re.findall(r"^```(python|sh|toml)\n(.*?)^```", text(page), re.M | re.S)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX shell")
@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_the_snippets_run_in_order(page, folder):
    if page.stem in ("qcodes", "pymeasure") and not os.environ.get("DELTASAFE_NO_SKIPS"):
        pytest.importorskip(page.stem, reason="needs the frameworks extra")
    names = {}
    random.seed(0)
    for language, code in blocks(page):
        if named := re.match(r"# (\w+\.(py|toml))\n", code):
            Path(named[1]).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif "-m venv" in code or "deltasafe bench" in code:
            # Installing and the full benchmark take minutes, so only their commands are parsed.
            for command in re.findall(r"deltasafe (\w.*)", code):
                assert parser.parse(shlex.split(command)).command in ("demo", "bench")
        else:
            assert language == "sh"
            done = subprocess.run(["sh", "-ec", code], capture_output=True, text=True)
            assert done.returncode == 0, done.stderr
            assert not re.search("error|FAILED", done.stderr)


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
