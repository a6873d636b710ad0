"""AMPL's solver protocol: read ``STUB.nl``, take ``name=value`` options, and write ``STUB.sol``."""

import os
from collections.abc import Collection, Sequence
from pathlib import Path

from ..._driver.result import Result, Status
from ..._solver.solver import solve
from ..writing import require_writable
from .models import NlProblem
from .options import Options, listing, read_options
from .reader import read_nl
from .solutions import write_sol

_USAGE = """usage: fastvi [FLAG ...] STUB [-AMPL] [NAME=VALUE ...]

Solve the complementarity model in STUB.nl, and print a message. With -AMPL,
also write the answer to STUB.sol, for AMPL, Pyomo or JuMP to read.

  -=       list the NAME=VALUE options
  -?       show this text
  -e       ignored (other solvers take it to mean: do not echo the options)
  -o FILE  write the answer to FILE
  -s       write STUB.sol even without -AMPL
  -v       print the version
  --       end the flags"""
_FROM_AMPL = "-AMPL"  # AMPL may add letters to it
_FLAGS = ("-=", "-?", "-e", "-s", "--")
# The bits of the option wantsol.
_WRITES_SOL = 1
_PRINTS_X = 2
_OMITS_MESSAGE = 8
_SIDE_INEQUALITIES = (
    "An inequality that is paired with no variable has no price, so it cannot move the solution. "
    "If it may bind, pair it with a new variable, and add that price to the conditions concerned."
)
_BOUNDED_EQUATIONS = (
    "An equation must hold even where its variable is at a bound. If it need not hold there, "
    "state the two as a complementarity condition."
)


def is_solver_call(words: Sequence[str], commands: Collection[str]) -> bool:
    """Say whether a command line is an AMPL solver's, and not one of fastvi's own commands."""
    if any(word.startswith(_FROM_AMPL) for word in words[1:]):
        return True
    if not words or words[0] in commands:
        return False
    if words[0].startswith("-"):
        return words[0] in _FLAGS or words[0].startswith("-o")
    has_options = any("=" in word for word in words[1:])
    return has_options or words[0].endswith(".nl") or os.path.isfile(_model_path(words[0]))


def run_solver(words: Sequence[str], version: str) -> str:
    """Follow the command line of an AMPL solver, and return what it prints."""
    rest = [word for word in words if not word.startswith(_FROM_AMPL)]
    wants_sol = len(rest) < len(words)
    target = None
    while rest and rest[0].startswith("-"):
        flag = rest.pop(0)
        if flag == "--":
            break
        if flag in ("-=", "-?", "-v"):
            return {"-=": listing(), "-?": _USAGE, "-v": f"fastvi {version}"}[flag]
        if flag.startswith("-o") and rest:
            target = Path(flag.removeprefix("-o") or rest.pop(0))
        elif flag == "-s":
            wants_sol = True
        elif flag != "-e":
            raise ValueError(f"the flag {flag} is unknown or incomplete; fastvi -? lists the flags")
    if not rest:
        raise ValueError("the name of a model is missing; fastvi -? shows the usage")
    options = read_options(rest[1:])
    lines = [f"fastvi {version}"] if "version" in options.values else []
    lines += _solve_model(_model_path(rest[0]), options, target, wants_sol=wants_sol)
    return "\n".join(lines)


def _model_path(stub: str) -> Path:
    return Path(stub.removesuffix(".nl") + ".nl")


def _solve_model(
    path: Path, options: Options, target: Path | None, *, wants_sol: bool
) -> list[str]:
    """Solve the model, write the answer if it is wanted, and return the lines to print."""
    wanted = options.values.get("wantsol", 0)
    file = read_nl(path)
    if target is None and (wants_sol or wanted & _WRITES_SOL):
        target = path.with_suffix(".sol")
    if target:
        require_writable(target, [path])
    problem = NlProblem(file)
    result = solve(problem, **options.solve_keywords())
    message = _message(problem, result, options.ignored)
    if target:
        write_sol(target, file.header, result, message)

    lines = [] if wanted & _OMITS_MESSAGE else [message]
    if wanted & _PRINTS_X:
        rows = [("variable", "value"), *zip(file.names, result.x.tolist(), strict=True)]
        width = max(len(name) for name, _ in rows)
        lines += [f"{name:{width}}  {value}" for name, value in rows]
    return lines


def _message(problem: NlProblem, result: Result, ignored: list[str]) -> str:
    summary = f"{result.status} by {result.method}, residual {result.residual:.2e}"
    lines = [f"fastvi {summary}, {result.nit} iterations", result.message]
    is_stuck = not result.success and result.status != Status.not_finite
    if is_stuck and problem._has_bounded_equations:
        lines.append(_BOUNDED_EQUATIONS)
    if is_stuck and problem._has_side_inequalities:
        lines.append(_SIDE_INEQUALITIES)
    if ignored:
        lines.append(f"Ignored the unknown options {', '.join(dict.fromkeys(ignored))}.")
    return "\n".join(lines)
