"""Errors carry their facts as fields, and name only the flags or keywords that their reader has."""

import argparse
import ast
import inspect
import pickle
import re
from pathlib import Path
from typing import get_args

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import re_dist
from re_dist import InputError, JobError
from re_dist.cli.main import build_parser, main
from re_dist.errors import Arg, Aside, Kind, keywords_of, located, message, worded_by
from re_dist.io.storage import Location

ROWS = np.random.default_rng(0).random((40, 3))
PACKAGE = Path(re_dist.__file__).parent
SOURCES = {
    str(path.relative_to(PACKAGE)): ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")
}
COMMANDS = next(
    action.choices
    for action in build_parser()._actions
    if isinstance(action, argparse._SubParsersAction)
)
FUNCTIONS = [getattr(re_dist, name) for name in re_dist.__all__ if not name.endswith("Error")]


def arguments_in(*folders):
    """The names of the arguments that the messages of these files can hold."""
    return {
        node.args[0].value
        for path, tree in SOURCES.items()
        if path.startswith(folders)
        for node in ast.walk(tree)
        if isinstance(node, ast.Call)
        and getattr(node.func, "id", "") in ("Arg", "require_whole", "require_choice")
        and isinstance(node.args[0], ast.Constant)
        and (node.func.id == "Arg" or " " not in node.args[0].value)  # or else it is a description
    }


def texts_outside_the_command_line():
    for path, tree in SOURCES.items():
        docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        within = {
            part
            for node in ast.walk(tree)
            if isinstance(node, ast.JoinedStr)
            for part in node.values
        }
        for node in () if path.startswith("cli/") else ast.walk(tree):
            if isinstance(node, ast.JoinedStr):
                yield (
                    path,
                    "".join(p.value if isinstance(p, ast.Constant) else "X" for p in node.values),
                )
            elif isinstance(node, ast.Constant) and node not in docstrings and node not in within:
                yield path, str(node.value)


def flags_of(command):
    return set(COMMANDS[command]._option_string_actions)


def names_of(commands, functions):
    flags = {action.dest for command in commands for action in COMMANDS[command]._actions}
    return flags.union(*(inspect.signature(function).parameters for function in functions))


def fields(error):
    return error.kind, error.argument, error.file, error.row, error.line


@pytest.fixture
def with_null(tmp_path):
    pq.write_table(pa.table({"vector": [*ROWS.tolist(), None]}), tmp_path / "a.parquet")
    return tmp_path / "a.parquet"


def test_a_flag_is_spelt_out_only_in_a_command_that_has_it():
    quoted = 0
    for path, text in texts_outside_the_command_line():
        for command, rest in re.findall(r"`(?:re-dist )?(\w+)( [^`]*)`", text):
            if flags := set(re.findall(r"(?<= )--?[a-z][\w-]*", rest)):
                assert flags <= flags_of(command), (path, text)
                quoted += 1
        if " " in text:
            assert not re.search(r"(?<![\w-])--[a-z]", re.sub("`[^`]*`", "", text)), (path, text)
    assert quoted


@pytest.mark.parametrize(
    ("folder", "commands", "functions"),
    [
        ("registration/", ["register"], [re_dist.register]),
        ("deblurring/", ["deblur"], [re_dist.deblur]),
        ("fitting/", [], [re_dist.least_squares]),
        ("quantisers/residual/", ["rq"], [re_dist.RQ]),
    ],
)
def test_a_problem_names_only_what_both_its_command_and_its_function_take(
    folder, commands, functions
):
    assert (named := arguments_in(folder))
    assert named <= names_of([], functions)
    for command in commands:  # `rq` fixes its own `init`, so no message of it names that
        assert named - set(COMMANDS[command]._defaults) <= names_of([command], [])


def test_every_argument_in_a_message_exists():
    assert arguments_in("") - names_of(COMMANDS, FUNCTIONS) == set()


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_writes_only_flags_of_its_own(command):
    with worded_by(COMMANDS[command].get_default("wording")):
        said = message("cause", *(Arg(name) for name in sorted(arguments_in(""))))
    remedies = set(said.removeprefix("cause; ").replace(", or ", ", ").split(", "))
    assert "--workers" in remedies
    assert remedies <= flags_of(command)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_a_function_advises_only_keywords_of_its_own(function):
    own = set(inspect.signature(function).parameters)
    with keywords_of(function):
        said = message("cause", *(Arg(name, 1) for name in arguments_in("")))
    assert own & arguments_in("") <= set(re.findall(r"(\w+)=1", said)) <= own


def test_an_aside_is_left_out_for_a_reader_who_lacks_its_argument():
    cause = "is no number" + Aside(" (see " + Arg("decimal") + ")")
    with keywords_of(re_dist.register):
        assert message(cause) == "is no number (see `decimal`)"
    with keywords_of(re_dist.KMeans):
        assert message(cause) == "is no number"


def test_the_kinds_stay_the_same_and_each_is_documented():
    assert get_args(Kind) == (
        *("setting", "data", "missing", "denied", "damaged", "exists", "changed", "busy"),
        *("memory", "installation", "storage", "cluster", "internal"),
    )
    documented = re.findall(r'`"(\w+)"`', InputError.__doc__ + JobError.__doc__)
    assert set(documented) == set(get_args(Kind))


def test_an_error_has_its_kind_argument_and_place(tmp_path, with_null):
    def failure(X, **settings):
        with pytest.raises(InputError) as raised:
            re_dist.build_index(X, tmp_path / "index", **{"factory": "SQ8"} | settings)
        return fields(raised.value)

    (text := tmp_path / "a.csv").write_text("x,y\n1.5,2.5\n0.5,two\n3.5,1.5\n2.5,0.5\n")
    (cut := tmp_path / "a.fvecs").write_bytes(np.int32([2, 0, 0, 2, 0]).tobytes())
    absent, infinite = tmp_path / "absent.npy", np.where(ROWS[7] == ROWS, np.inf, ROWS)
    assert failure(with_null) == ("data", "skip_invalid", str(with_null), 40, None)
    assert failure(text) == ("data", "skip_invalid", str(text), None, 3)
    assert failure(infinite) == ("data", "skip_invalid", None, 7, None)
    assert failure(with_null, column="v") == ("data", "column", str(with_null), None, None)
    assert failure(cut) == ("damaged", None, str(cut), 1, None)
    assert failure(absent) == ("missing", None, str(absent), None, None)
    assert failure(ROWS, shards=0) == ("setting", "shards", None, None, None)
    assert failure(ROWS, worker_memory="1MB")[:2] == ("memory", "worker_memory")
    re_dist.build_index(ROWS, tmp_path / "index", factory="SQ8")
    assert failure(ROWS) == ("exists", "overwrite", str(tmp_path / "index"), None, None)


def test_the_innermost_place_holds_and_a_login_is_in_no_field():
    url = Location.parse("s3://KEY:SECRET@bucket/a.csv")
    with pytest.raises(InputError) as raised, located("outer"), located(url):
        raise InputError("is null", "pass " + Arg("ids", "s3://KEY:SECRET@bucket/b"), line=3)
    assert str(raised.value) == "s3://bucket/a.csv, line 3: is null; pass ids='s3://bucket/b'"
    assert b"SECRET" not in pickle.dumps(raised.value)


def test_an_error_from_a_worker_keeps_its_fields_and_is_worded_for_its_reader(
    ray_address, with_null, tmp_path, capsys
):
    cause = f"{with_null}, row 40: is null; mend it, or leave such rows out with "
    with pytest.raises(InputError) as raised:
        re_dist.build_index(
            with_null, tmp_path / "a", factory="SQ8", workers=1, address=ray_address
        )
    for error in (raised.value, pickle.loads(pickle.dumps(raised.value))):
        assert str(error) == cause + "skip_invalid=True"
        assert fields(error) == ("data", "skip_invalid", str(with_null), 40, None)
        assert error.remedies == ("mend it", "leave such rows out with skip_invalid=True")
    where = ["-o", str(tmp_path / "b"), "--workers", "1", "--address", ray_address]
    assert main(["kmeans", str(with_null), "-k", "2", *where]) == 2
    assert capsys.readouterr().err.endswith(f"{cause}--skip-invalid\n")


def test_a_task_of_a_batch_words_its_error_for_the_command(ray_address, tmp_path, capsys):
    np.savetxt(
        tmp_path / "a.csv", np.c_[ROWS, ROWS], delimiter=",", header="a,b,c,d,e,f", comments=""
    )
    (pairs := tmp_path / "pairs.txt").write_text("a.csv,a.csv\n")
    where = ["-o", str(tmp_path / "out"), "--workers", "1", "--address", ray_address]
    assert main(["register", "--pairs", str(pairs), *where]) == 1
    assert "name those three, as in --column a,b,c\n" in capsys.readouterr().err


def test_a_setting_has_the_name_that_its_reader_knows(tmp_path, capsys):
    with pytest.raises(
        InputError, match=r"^n_clusters=50 is more than the rows.*lower `n_clusters`$"
    ):
        re_dist.KMeans(50).fit(ROWS)
    np.save(tmp_path / "a.npy", ROWS)
    assert main(["kmeans", str(tmp_path / "a.npy"), "-k", "50", "-o", str(tmp_path / "out")]) == 2
    assert re.search(r"error: -k 50 is more than the rows.*lower -k$", capsys.readouterr().err)


def test_an_error_names_the_keyword_only_to_a_caller_from_python(tmp_path, capsys):
    lines = (f"row {i},{x},{y},{z}\n" for i, (x, y, z) in enumerate(ROWS))
    (table := tmp_path / "a.csv").write_text("name,x,y,timestamp\n" + "".join(lines))
    with pytest.raises(InputError, match=r"column='2-4' to use it$"):
        re_dist.KMeans(2).fit(table)
    assert main(["inspect", str(table)]) == 2
    assert capsys.readouterr().err.endswith("--column 2-4 to use it\n")


def test_an_error_names_the_keywords_that_its_function_has(tmp_path):
    with pytest.raises(InputError, match=r"^replace=True changes .* so it needs `add_to`$"):
        re_dist.build_index(ROWS, tmp_path, replace=True)


def test_advice_names_only_what_the_caller_has(with_null):
    fitted = re_dist.KMeans(2).fit(ROWS)
    methods = (fitted.predict, fitted.transform, fitted.score, fitted.partial_fit)
    for method in (re_dist.KMeans(2).fit, re_dist.OPQ(1, bits=4).fit, *methods):
        with pytest.raises(InputError, match=r"row 40: is null; mend it$"):
            method(with_null)


@pytest.mark.parametrize(
    ("content", "ending"),
    [
        ("0,1,2\n5,3,9\n", "or a row; give the file a header of words"),
        ("1,234;5,678\n", "or thousands; write numbers as 1234.5"),
        ("1,05\n2,5\n", "or two; write numbers as 1.5 and vectors as [1, 5]"),
    ],
)
def test_text_that_only_a_flag_settles_has_another_remedy(tmp_path, content, ending):
    (file := tmp_path / "a.csv").write_text(content)
    with pytest.raises(InputError) as raised:
        re_dist.build_index(file, tmp_path / "index")
    assert str(raised.value).endswith(ending)
