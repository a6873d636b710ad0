"""The ``name=value`` options of an AMPL solver, under fastvi's names and PATH's."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from ..text import read_lines

# PATH's comes first, so that a script need change only the solver's name.
_ENVIRONMENT_VARIABLES = ("path_options", "fastvi_options")
_TOKEN = re.compile(r"""=|"(?:[^"]|"")*"|'(?:[^']|'')*'|[^\s=]+""")
_UNQUOTED_PHRASE = re.compile(r"""(\w+)=([^\s="'][^=]*\s[^=]*)""")
_SIGNIFICANT_LETTERS = 3  # of each word in one of PATH's long names
_TABLE = 2  # the verbosity that prints the iterations


def _verbosity(text: str) -> int:
    return int(text) if text.isdecimal() else int(text.lower() not in ("false", "no"))


def _table_verbosity(text: str) -> int:
    return _TABLE if _verbosity(text) else 0


class _Option(NamedTuple):
    names: str  # separated by spaces; the value is stored under the first
    convert: Callable[[str], Any]
    meaning: str


_OPTIONS = (
    _Option(
        "tol convtol convergence_tolerance", float, "absolute tolerance on the residual (1e-6)"
    ),
    _Option("rtol", float, "tolerance on the relative residual"),
    _Option("maxiter majiterlim major_iteration_limit", float, "limit on the iterations"),
    _Option("cumuliterlim cumulative_iteration_limit", float, "like maxiter; the smaller applies"),
    _Option("time_limit timelim", float, "limit on the time, in seconds"),
    _Option("method", str, "auto (default), or a method that fastvi solve --help lists"),
    _Option("verbose", _verbosity, "1 shows the progress, and 2 a table of the iterations"),
    _Option("outlev output", _table_verbosity, "1 or yes shows a table of the iterations"),
    _Option("optfile", str, "a file of options, with a name and a value on each line"),
    _Option("wantsol", int, "a sum of 1 (write STUB.sol), 2 (print x) and 8 (no message)"),
    _Option("version", str, "print the version"),
)


def _key(name: str) -> str:
    """Shorten a name as PATH does, so that ``con_tol`` matches ``convergence_tolerance``."""
    words = name.lower().split("_")
    return "_".join(word[:_SIGNIFICANT_LETTERS] for word in words) if len(words) > 1 else words[0]


_BY_KEY = {_key(name): option for option in _OPTIONS for name in option.names.split()}


@dataclass
class Options:
    """The options that the user gave.

    Attributes
    ----------
    values : dict
        The value of each option, under its first name.
    ignored : list of str
        The names that fastvi does not know, such as PATH's other options.
    """

    values: dict[str, Any] = field(default_factory=dict)
    ignored: list[str] = field(default_factory=list)

    def solve_keywords(self) -> dict[str, Any]:
        """Return the keywords for ``solve``."""
        values = self.values
        names = "tol", "rtol", "time_limit", "method"
        keywords = {name: values[name] for name in names if name in values}
        limits = [values[name] for name in ("maxiter", "cumuliterlim") if name in values]
        keywords["maxiter"] = min(limits, default=None)
        keywords["verbose"] = values.get("verbose", values.get("outlev", 0))
        return keywords

    def add(self, text: str, *, in_file: bool = False) -> None:
        """Add the options in the text, which override the earlier ones."""
        for name, value in _assignments(text):
            option = _BY_KEY.get(_key(name))
            if option is None:
                self.ignored.append(name)
            elif option.names == "optfile":
                if in_file:
                    raise ValueError("a file of options cannot name another with optfile")
                for line in read_lines(Path(value), comment="[*#]"):
                    self.add(line.rstrip(";"), in_file=True)
            elif value != "?":  # AMPL's way to ask for a value, which changes nothing
                self.values[option.names.split()[0]] = _converted(option, name, value)


def _converted(option: _Option, name: str, value: str) -> Any:
    try:
        return option.convert(value)
    except ValueError:
        kind = "an integer" if option.convert is int else "a number"
        raise ValueError(f"the option {name} must be {kind}, not {value!a}") from None


def _assignments(text: str) -> Iterator[tuple[str, str]]:
    """Yield names and values. The sign between them is optional, and some names stand alone."""
    tokens = _TOKEN.findall(text)[::-1]  # a stack, with the next token last
    while tokens:
        name = tokens.pop()
        has_sign = tokens[-1:] == ["="]
        if has_sign:
            tokens.pop()
        if not tokens:
            yield name, ""
            return
        is_assignment_next = tokens[-2:-1] == ["="]
        is_option_next = not has_sign and _key(tokens[-1]) in _BY_KEY
        if is_assignment_next or is_option_next:
            yield name, ""
        else:
            yield name, _unquoted(tokens.pop())


def _unquoted(token: str) -> str:
    quote = token[0]
    if quote in "'\"" and len(token) > 1 and token[-1] == quote:
        return token[1:-1].replace(2 * quote, quote)
    return token


def _quoted(word: str) -> str:
    """Restore the quotes around a value with spaces, which a shell or Pyomo has left off."""
    if phrase := _UNQUOTED_PHRASE.fullmatch(word):
        value = phrase[2].replace('"', '""')
        return f'{phrase[1]}="{value}"'
    return word


def read_options(words: Sequence[str]) -> Options:
    """Read the options in the environment, and then the words of the command line."""
    options = Options()
    for variable in _ENVIRONMENT_VARIABLES:
        options.add(os.environ.get(variable, ""))
    options.add(" ".join(map(_quoted, words)))
    return options


def listing() -> str:
    """Return a line for each name, with its meaning."""
    meanings = {}
    for option in _OPTIONS:
        first, *others = option.names.split()
        meanings[first] = option.meaning
        meanings |= dict.fromkeys(others, f"the same as {first}")
    width = max(map(len, meanings))
    return "\n".join(f"{name:{width}}  {meanings[name]}" for name in sorted(meanings))
