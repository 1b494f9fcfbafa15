from re_dist.common.plurals import counted


def test_only_one_is_singular():
    assert [counted(n, "row") for n in (0, 1, 2000)] == ["0 rows", "1 row", "2,000 rows"]
    assert [counted(n, "query", "queries") for n in (1, 2)] == ["1 query", "2 queries"]
