import ast

from rigs import ROOT

ROOMS = [
    {"core", "text"},
    {"strategies"},
    set(),
    {"storage", "tables"},
    {"cli", "benchmark", "adapters", "simulation", "plot", "__main__", "__init__"},
]


def level(name):
    return next((i for i, room in enumerate(ROOMS) if name in room), 2)


def test_imports_point_down_only():
    files = list((ROOT / "deltasafe").rglob("*.py"))
    assert files
    for file in files:
        here = level(file.relative_to(ROOT / "deltasafe").parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("deltasafe"):
                for alias in node.names:
                    assert level(f"{node.module}.{alias.name}".split(".")[1]) <= here, f"{file} imports {node.module}"
