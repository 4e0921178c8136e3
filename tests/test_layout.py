"""The package's shape. Every import counts, also one inside a function or for typing only."""

import ast
import graphlib
import re

from rigs import ROOT

PACKAGE = ROOT / "deltasafe"
ROOMS = [
    {"core", "_moved"},
    {"strategies"},
    {"text"},
    {"search"},
    {"storage", "tables"},
    {"estimation"},
    {"simulation", "plot", "report"},
    {"__init__"},
    {"cli", "adapters", "benchmark"},
    {"__main__"},
]
LEVELS = {name: level for level, names in enumerate(ROOMS) for name in names}
FILES = sorted(PACKAGE.rglob("*.py"))


def room(file):
    return file.relative_to(PACKAGE).parts[0].removesuffix(".py")


def file_of(name):
    path = ROOT.joinpath(*name.split("."))
    return next((file for file in (path.with_suffix(".py"), path / "__init__.py") if file.is_file()), None)


def nodes(file):
    return ast.walk(ast.parse(file.read_text(encoding="utf-8")))


def imports(file):
    for node in nodes(file):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{file} has a relative import"
            yield from (file_of(f"{node.module}.{alias.name}") or file_of(node.module) for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (file_of(alias.name) for alias in node.names)


GRAPH = {file: set(filter(None, imports(file))) for file in FILES}


def test_imports_point_down_only():
    assert sum(map(len, GRAPH.values())) > len(FILES)
    assert [(a, b) for a, used in GRAPH.items() for b in used if LEVELS[room(b)] > LEVELS[room(a)]] == []


def test_no_files_import_each_other_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(FILES)


def test_the_core_reads_no_clock_and_does_no_input_or_output():
    outside = re.compile(r"^\s*(import|from) (time|os|pathlib|sqlite3|warnings)\b|\.now\(\w|\b(print|open)\(", re.M)
    assert [file for file in FILES if room(file) == "core" and outside.search(file.read_text(encoding="utf-8"))] == []


def test_other_rooms_keep_out_of_a_searchs_private_parts():
    private = {"_state", "_current", "_change", "_holding", "_halt_on", "_database", "_evidence"}
    inside = {*(PACKAGE / "search").glob("*.py"), PACKAGE / "storage/run.py"}
    found = [
        (file.name, node.attr)
        for file in set(FILES) - inside
        for node in nodes(file)
        if isinstance(node, ast.Attribute) and node.attr in private and getattr(node.value, "id", "") != "self"
    ]
    assert found == []


def test_the_tests_mirror_the_package():
    folders = {folder.name for folder in PACKAGE.iterdir() if (folder / "__init__.py").is_file()}
    assert [name for name in folders if not any((ROOT / "tests" / name).rglob("test_*.py"))] == []
