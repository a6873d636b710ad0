"""AMPL's solver protocol: read ``STUB.nl``, take ``name=value`` options, and write ``STUB.sol``."""

import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from ..._solver.solver import solve
from .models import NlProblem
from .reader import read_nl
from .solutions import write_sol


def _verbosity(text: str) -> int:
    return int(text) if text.isdecimal() else int(text.lower() not in ("false", "no"))


_OPTIONS: dict[str, tuple[str, Callable[[str], Any]]] = {
    "tol": ("tol", float),
    "convergence_tolerance": ("tol", float),  # PATH's name
    "rtol": ("rtol", float),
    "maxiter": ("maxiter", float),
    "time_limit": ("time_limit", float),
    "method": ("method", str),
    "verbose": ("verbose", _verbosity),
}


def _options(words: Sequence[str]) -> tuple[dict[str, Any], list[str]]:
    """Those of ``solve``, and the names that it does not know, such as PATH's others."""
    options, ignored = {}, []
    text = " ".join([os.environ.get("fastvi_options", ""), *words])  # noqa: SIM112
    for name, value in re.findall(
        r"""([^\s=]+)(?:\s*=\s*|\s+|$)("[^"]*"|[^\s=]*(?=\s|$))?""", text
    ):
        if name.lower() not in _OPTIONS:
            ignored.append(name)
            continue
        keyword, convert = _OPTIONS[name.lower()]
        try:
            options[keyword] = convert(value.strip('"'))
        except ValueError:
            raise ValueError(f"the option {name} must be a number, not {value!a}") from None
    return options, ignored


def solve_stub(stub: str, words: Sequence[str]) -> str:
    """Returns the message that the answer begins with."""
    path, (options, ignored) = Path(stub.removesuffix(".nl") + ".nl"), _options(words)
    file = read_nl(path)
    result = solve(NlProblem(file), **options)
    summary = f"{result.status} by {result.method}, residual {result.residual:.2e}"
    message = f"fastvi {summary}, {result.nit} iterations\n{result.message}"
    if ignored:
        message += f"\nIgnored the unknown options {', '.join(dict.fromkeys(ignored))}."
    write_sol(path.with_suffix(".sol"), file, result, message)
    return message
