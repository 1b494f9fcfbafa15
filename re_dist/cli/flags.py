"""How the command line writes the arguments that errors and warnings name."""

import argparse
import shlex
from typing import Any

from re_dist.errors import Arg

CHOICES: dict[str, dict[str, Any]] = {
    "header": {"yes": True, "no": False},
    "decimal": {"point": ".", "comma": ","},
}
"""The flags whose words stand for other values in Python."""


class Flags:
    """The `Wording` of one command. A flag's `dest` is its argument's name. It pickles."""

    def __init__(self, parser: argparse.ArgumentParser) -> None:
        flags = [action for action in parser._actions if action.option_strings]
        self._flags = {action.dest: action.option_strings[-1] for action in flags}

    def __call__(self, argument: Arg) -> str | None:
        words = {meaning: word for word, meaning in CHOICES.get(argument.name, {}).items()}
        flag, value = self._flags.get(argument.name), words.get(argument.value, argument.value)
        if flag is None or value is None or isinstance(value, bool):
            return flag
        return f"{flag} {shlex.quote(str(value))}"
