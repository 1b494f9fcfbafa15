"""Users' text on a terminal."""

import sys


def shown(value: object) -> str:
    """As it is, or quoted with escapes if it would hide itself, steer the terminal or not print."""
    text = str(value)
    if not (text and text.isprintable() and text == text.strip()):
        text = repr(text)
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)
