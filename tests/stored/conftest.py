import shutil

import pytest

from re_dist.cli.main import main
from tests.stored.inputs import write_inputs
from tests.stored.moving import STORED, copy_jobs


@pytest.fixture
def home(tmp_path, monkeypatch):
    """The working folder, with the inputs of the stored jobs."""
    folder = tmp_path.resolve()
    monkeypatch.chdir(folder)
    write_inputs(folder)
    shutil.copy(STORED / "few.parquet", folder)
    return folder


@pytest.fixture
def run(home, capsys):
    """Runs a command beside copies of the stored jobs. It must succeed; gives its progress."""
    copy_jobs(home)

    def run(command):
        code = main(command.split())
        said = capsys.readouterr().err
        assert code == 0, said
        assert "warning" not in said  # such as one of a damaged checkpoint
        return said

    return run
