"""What someone sees in Jupyter, and from help()."""

import inspect
import pydoc
import re

import attrs
import pytest
from IPython.core.interactiveshell import InteractiveShell
from rigs import optimizer

import deltasafe

PUBLIC = [value for name in deltasafe.__all__ if callable(value := getattr(deltasafe, name))]


def test_ipython_shows_a_search_its_result_and_its_explanation_in_words(folder, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(folder))
    show = InteractiveShell().display_formatter.format
    with deltasafe.open_run("run.db", optimizer()) as run:
        run.tell(run.ask(), 2.25)
        run.ask()
        for value, words in ((run, run.result()), (run.result(), run.result()), (run.explain(), run.explain())):
            assert show(value)[0]["text/plain"] == str(words)


@pytest.mark.parametrize("value", PUBLIC, ids=lambda value: value.__name__)
def test_help_explains_every_argument_and_field_and_shows_nothing_private(value):
    assert not re.search(
        r"(?<![\w'])_(?!frozen_)[A-Za-z]\w*|\b(State|Evidence)\b", pydoc.render_doc(value, renderer=pydoc.plaintext)
    )
    calls = [value]
    if inspect.isclass(value) and value not in (deltasafe.Paper, deltasafe.Reading):  # users call no method of these
        calls += [member for name, member in inspect.getmembers(value, inspect.isfunction) if name[0] != "_"]
    for call in calls:
        if call in (deltasafe.Reading, deltasafe.Run) or (inspect.isclass(call) and issubclass(call, Exception)):
            continue  # the library makes these
        names = set(inspect.signature(call).parameters) - {"self"}
        if attrs.has(call):
            names = {field.name for field in attrs.fields(call) if field.name[0] != "_"}
        assert [name for name in names if not re.search(rf"\b{name}\b", inspect.getdoc(call))] == []
