import pytest

from re_dist.cli.main import main


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("", "train k-means centroids"),
        ("kmeans a.npy -k 2 -o out --worker 2", "--worker 2 (see `re-dist kmeans --help`)"),
    ],
)
def test_a_wrong_call_leads_to_the_help_that_is_needed(line, said, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(line.split())
    assert said in capsys.readouterr().err


def test_the_usage_line_shows_only_what_must_be_given(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["kmeans", "--help"])
    assert "re-dist kmeans INPUT... -k K -o DIR [options]\n" in capsys.readouterr().out
