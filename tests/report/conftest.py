import sys

import pytest


@pytest.fixture
def no_matplotlib(monkeypatch):
    """Also for speed, where the picture is not the point."""
    monkeypatch.setitem(sys.modules, "matplotlib", None)
