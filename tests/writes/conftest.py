import pytest

from re_dist.cli.main import main


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path.resolve()


@pytest.fixture
def run(capsys):
    """Runs a command, checks its exit code, and gives what it said on stderr."""

    def run(command, code=0):
        found, said = main(command.split()), capsys.readouterr().err
        assert found == code, f"{command}: {said}"
        return said

    return run
