import json

import numpy as np
import pytest

from harness.writers import npy, sample, write
from re_dist.cli.main import main


def test_it_shows_files_rows_dimension_type_and_columns(tmp_path, capsys):
    path, _ = write(tmp_path, "a.parquet", n=1200)
    assert main(["inspect", str(path)]) == 0
    shown = " ".join(capsys.readouterr().out.split())
    for fact in (f"{path}: 1,200 rows", "dimension 6", "type float32", "vectors v", "MB a worker"):
        assert fact in shown


def test_workers_share_the_memory_of_the_rows(tmp_path, capsys):
    path, x = write(tmp_path, "a.fvecs", n=1000)
    for workers in (1, 4):
        main(["inspect", str(path), "--json", "--workers", str(workers)])
        memory = json.loads(capsys.readouterr().out)["memory"]
        assert memory["held"] - memory["streamed"] == x.nbytes // workers


def test_it_checks_values_only_when_asked(tmp_path, capsys):
    x, path = sample(), str(tmp_path / "a.npy")
    x[[7, 9]] = np.nan
    npy(path, x)
    assert main(["inspect", path]) == 0
    assert main(["inspect", path, "--skip-invalid"]) == 0
    assert "2 invalid" in capsys.readouterr().out
    assert main(["inspect", path, "--check"]) == 2
    assert "a.npy, row 7" in capsys.readouterr().err


@pytest.mark.parametrize("more", [["missing.npy"], ["--workers", "0"], ["--id-column", "id"]])
def test_bad_input_gets_one_line_and_exit_code_2(tmp_path, capsys, more):
    assert main(["inspect", str(write(tmp_path, "a.npy")[0]), *more]) == 2
    assert capsys.readouterr().err.count("\n") == 1


@pytest.mark.slow
def test_a_command_says_in_one_line_what_it_read_and_left_out(tmp_path, capsys):
    (tmp_path / "in").mkdir()
    rows = [f'k{i},2020,"{row}"' for i, row in enumerate(sample(9).tolist())]
    (tmp_path / "in/a.csv").write_text("\n".join(["Title", "key,year,vector", *rows, "# the end"]))
    (tmp_path / "in/b.pdf").write_text("x")
    line = (
        f"read 9 rows of 6 dimensions from {tmp_path}/in/a.csv, column vector; left out columns "
        "key, year; 1 line above the table; 1 line of comments; file b.pdf"
    )
    assert main(["inspect", str(tmp_path / "in")]) == 0
    assert capsys.readouterr().err == f"inspect: {line}\n"
    train = ["kmeans", str(tmp_path / "in"), "-k", "2", "-o", str(tmp_path / "out"), "--overwrite"]
    for quiet in ([], ["-q"]):
        assert main([*train, *quiet]) == 0
        assert capsys.readouterr().err.count(f"kmeans: {line}\n") == (not quiet)
