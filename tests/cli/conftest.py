import shlex

import pytest

from deltasafe.cli import main


@pytest.fixture
def cli(capsys, folder):
    def call(line, *more, code=0):
        try:
            returned = main([*shlex.split(line), *more])
        except SystemExit as stop:
            returned = stop.code
        output = capsys.readouterr()
        assert returned == code, output.err
        return output

    return call
