"""Numbers in messages."""


def counted(count: int, one: str, many: str = "") -> str:
    """Such as "1 row" and "2,000 rows". `many` is for a plural that does not just add an s."""
    return f"{count:,} {one if count == 1 else many or one + 's'}"
