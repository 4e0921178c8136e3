"""Run files and their pages, for the report's tests."""

import html
import re
from argparse import Namespace
from pathlib import Path

from deltasafe import open_run
from deltasafe.cli import main
from deltasafe.cli.reporting import Writer


def report(opt=None):
    """The page of run.db, which is first made from opt."""
    if opt:
        open_run("run.db", opt).close()
    assert main(["report", "run.db", "run.html"]) == 0
    return Path("run.html").read_text(encoding="utf-8")


def watcher():
    writer = Writer(Namespace(command="report", run="run.db", file="run.html", watch=True))
    writer.update()
    return writer


def part(page, name):
    return re.search(f'<section id="{name}".*?</section>', page, re.S)[0]


def words(markup):
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", markup)).split())


def rows(page, name):
    return [list(map(words, re.findall("<td>(.*?)</td>", row, re.S))) for row in part(page, name).split("<tr")[2:]]
