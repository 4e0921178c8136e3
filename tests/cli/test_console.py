import time

from deltasafe.cli import commands, console


def test_a_silent_command_shows_signs_of_life_on_standard_error_alone(cli, capsys, monkeypatch):
    seen = []

    def slow(args):
        """Stays silent until it has been noticed."""
        with console.quiet():
            time.sleep(0.05)
            seen.append(capsys.readouterr())
        for _ in range(3000):
            time.sleep(0.01)
            if any(output := capsys.readouterr()):
                return seen.append(output)

    monkeypatch.setattr(console, "_PATIENCE", 0.02)
    monkeypatch.setattr(console, "_TICK", 0.002)
    monkeypatch.setattr(commands, "status", slow)
    cli("status run.db")
    assert seen[0] == ("", "")
    assert seen[1].out == ""
    assert seen[1].err.startswith("deltasafe: still working on status (")
