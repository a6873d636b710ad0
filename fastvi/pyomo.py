"""A Pyomo solver that runs in the same process. Importing this module registers ``"fastvi"``."""

import re
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from . import __version__
from ._files.ampl.protocol import run_solver
from ._inputs.extras import require

SolverFactory = require("pyomo.environ", "pyomo").SolverFactory

from pyomo.common.tempfiles import TempfileManager  # noqa: E402
from pyomo.core.base.block import BlockData  # noqa: E402
from pyomo.core.expr import InequalityExpression, is_fixed, is_potentially_variable  # noqa: E402
from pyomo.environ import Block, Constraint, SortComponents, Var, value  # noqa: E402
from pyomo.mpec import Complementarity  # noqa: E402
from pyomo.opt import SolverStatus  # noqa: E402
from pyomo.opt.solver import SystemCallSolver  # noqa: E402
from pyomo.solvers.plugins.solvers.ASL import ASL  # noqa: E402

__all__ = ["FastVI"]

# The constraints and variables that are added to a condition, named as Pyomo itself names them.
_AUXILIARY_NAMES = ("c", "bc", "e", "bv", "v")
_LOWER, _UPPER = 1, 2  # the .nl format's flags for a complemented variable's finite bounds
# Where an error is in the file that Pyomo wrote, which its user never sees.
_TEMPORARY_FILE = re.compile(r"^.*?\.pyomo\.nl(, line \d+)?: ")
_KERNEL_MAPS = "._symbol_maps"  # the attribute in which Pyomo keeps a kernel model's names


def _with_constant_bounds(side: Any) -> Any:
    """Rewrite an inequality with variables on both sides as ``difference >= 0``.

    Otherwise Pyomo would take a side whose variables are fixed for a bound, and then refuse it.
    """
    if isinstance(side, InequalityExpression) and all(map(is_potentially_variable, side.args)):
        return side.arg(1) - side.arg(0) >= 0
    return side


def _remove_auxiliaries(condition: Any) -> None:
    for name in _AUXILIARY_NAMES:
        condition.del_component(name)


def _bound_count(side: tuple[Any, ...]) -> int:
    """Count the bounds of one side ``(lower, body, upper)`` of a condition."""
    return (side[0] is not None) + (side[2] is not None)


def _complement(side: tuple[Any, ...], *, of_lower_bound: bool) -> Any:
    """Return the entry of F that this side of a condition states."""
    low, body, high = side
    if low is None and high is None:
        return body
    slack = high - body if low is None else body - low
    return slack if of_lower_bound else -slack


class _Restatement:
    """Restates complementarity conditions as the constraints and bounds that Pyomo's writer takes.

    Pyomo's own transformation leaves its changes in the model. In Pyomo 6.11 it also fails on a
    condition with two bounds, and takes the looser of two upper bounds. Here every change pushes
    its reverse onto ``undo``.
    """

    def __init__(self, undo: ExitStack) -> None:
        self._undo = undo
        self.paired: dict[int, Any] = {}  # the complemented variables, by their id

    def add(self, condition: Any) -> None:
        _remove_auxiliaries(condition)  # another solver may have left its own
        self._undo.callback(_remove_auxiliaries, condition)
        sides = [condition._canonical_expression(_with_constant_bounds(s)) for s in condition._args]
        if equations := [side for side in sides if len(side) == 2]:
            condition.c = Constraint(expr=equations[0])
            return
        if sum(map(_bound_count, sides)) != 2:
            raise RuntimeError(
                f"Complementarity condition {condition.name} must have exactly two finite bounds"
            )
        # The side with more bounds gives the variable. In a tie, prefer a plain, unpaired variable.
        other, bounded = sorted(sides, key=lambda s: (_bound_count(s), self._is_unpaired(s[1])))
        low, x, high = bounded
        if not (is_fixed(low) and is_fixed(high)):
            raise ValueError(f"the two bounds in {condition.name} must be constant or fixed")
        condition.bv = Var()
        condition.c = Constraint(expr=condition.bv >= 0)  # the file takes only its body
        entry = _complement(other, of_lower_bound=low is not None)
        condition.bc = Constraint(expr=condition.bv == entry)
        if not self._is_unpaired(x):  # the file can pair a row only with a variable of its own
            condition.v = Var()
            condition.e = Constraint(expr=condition.v == x)
            x = condition.v
        self.paired[id(x)] = x
        self._tighten(x, low, high)
        condition.c._vid = id(x)
        condition.c._complementarity = _LOWER * (low is not None) + _UPPER * (high is not None)

    def _is_unpaired(self, body: Any) -> bool:
        return not is_fixed(body) and body.is_variable_type() and id(body) not in self.paired

    def _tighten(self, x: Any, low: Any, high: Any) -> None:
        # The public bounds have the domain's merged in, so they could not be put back as they were.
        for name in ("_lb", "_ub"):
            self._undo.callback(setattr, x, name, getattr(x, name))
        if low is not None and (x.lb is None or value(low) > x.lb):
            x.setlb(value(low))
        if high is not None and (x.ub is None or value(high) < x.ub):
            x.setub(value(high))


@contextmanager
def _restated(model: Any) -> Iterator[list[Any]]:
    """Temporarily turn active conditions into blocks of constraints, and yield their variables."""
    with ExitStack() as undo:
        restatement = _Restatement(undo)
        if isinstance(model, BlockData):  # neither a kernel model nor a file name needs restating
            search = {"active": True, "sort": SortComponents.deterministic}
            for condition in list(model.component_data_objects(Complementarity, **search)):
                restatement.add(condition)
            for family in list(model.component_objects(Complementarity, **search)):
                reclassify = family.parent_block().reclassify_component_type
                undo.callback(reclassify, family, Complementarity)
                reclassify(family, Block)
        yield list(restatement.paired.values())


@SolverFactory.register("fastvi", doc="Complementarity models, by fastvi")
class FastVI(ASL):
    """A Pyomo solver for complementarity models, which runs in the same process.

    Import ``fastvi.pyomo``, and then get one from ``SolverFactory("fastvi")``. It takes the same
    models and options as the ``fastvi`` command, and saves the second or two that the command
    needs to start. It takes ``pyomo.kernel`` models too, and needs the ``pyomo`` extra.

    Parameters
    ----------
    **keywords
        The keywords of any Pyomo solver. ``options`` is a dict of the command's options: ``tol``,
        ``rtol``, ``maxiter``, ``time_limit``, ``method`` and ``verbose``, as in `fastvi.solve`,
        and some of PATH's. You can also pass ``options`` to the solver's ``solve`` method. Unknown
        options are ignored, and the message lists them.

    Raises
    ------
    ValueError
        From the ``solve`` method, if the model is not a complementarity problem that fastvi takes,
        such as one with an objective. "Files" in the manual says what it may hold.
    RuntimeError
        From the ``solve`` method, if a condition does not have exactly two finite bounds.

    See Also
    --------
    fastvi.solve_mcp : Complementarity problems without Pyomo.

    Notes
    -----
    A solve that fails does not raise, so check the answer. The failure is logged, with the
    model's own names in the message, and the variables keep their values. After a limit on
    iterations or time, they hold the best point found. No dual values are returned.

    A solve changes nothing in the model but the values of its variables, even if it raises. So
    you can switch conditions on and off, change parameters or bounds, fix variables, and solve
    again. If you fix a variable, such as a numeraire, deactivate its condition. Where a variable
    has a bound of its own and one from its condition, the tighter one counts.

    ``examples/general_equilibrium.py`` is a complete model.

    Examples
    --------
    Find the price at which a supply of ``2 * price`` meets a demand of ``8 / price``.

    >>> import pyomo.environ as pyo
    >>> from pyomo.mpec import Complementarity, complements
    >>> import fastvi.pyomo
    >>> m = pyo.ConcreteModel()
    >>> m.price = pyo.Var(initialize=1)
    >>> m.market = Complementarity(expr=complements(m.price >= 0, 2 * m.price >= 8 / m.price))
    >>> answer = pyo.SolverFactory("fastvi").solve(m, options={"tol": 1e-8})
    >>> pyo.check_optimal_termination(answer)
    True
    >>> round(m.price.value, 4)
    2.0
    """

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords | {"type": "fastvi"})
        self._metasolver = False
        self.options.solver = "fastvi"

    def executable(self) -> str:
        return "fastvi"

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def _get_version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in __version__.split(".") if part.isdigit())

    def solve(self, *args: Any, **keywords: Any) -> Any:
        """Solve a model. Nothing in it changes but the variables' values, even if this raises."""
        self._smap_id = None
        files = TempfileManager.push()
        try:
            return super().solve(*args, **keywords)
        finally:
            # After an error, Pyomo keeps its temporary files and its map of the model's names.
            while TempfileManager.pop(remove=not keywords.get("keepfiles")) is not files:
                pass
            for model in args:
                if hasattr(model, "solutions"):
                    model.solutions.symbol_map.pop(self._smap_id, None)
                elif hasattr(model, _KERNEL_MAPS):
                    delattr(model, _KERNEL_MAPS)

    def _presolve(self, model: Any, **keywords: Any) -> None:
        self._instance = None
        if not isinstance(model, str):
            keywords.setdefault("symbolic_solver_labels", True)  # for the names in messages
        with _restated(model) as complemented:
            if complemented:  # the writer would leave out a variable that is in no expression
                keywords.setdefault("export_nonlinear_variables", complemented)
            SystemCallSolver._presolve(self, model, **keywords)

    def _postsolve(self) -> Any:
        """Let a failure come back with its message. Pyomo would raise an error without it."""
        results = super()._postsolve()
        if self._load_solutions and results.solver.status == SolverStatus.error:
            results.solver.status = SolverStatus.warning
        return results

    def _execute_command(self, command: Any) -> tuple[int, str]:
        began = time.perf_counter()
        stub, flag, *options = command.cmd[command.cmd.index("fastvi") + 1 :]
        limit = [f"time_limit={self._timelimit}"] if self._timelimit else []
        try:
            message = run_solver([stub, flag, *limit, *options], __version__)
        except ValueError as error:
            error.args = (_TEMPORARY_FILE.sub("", str(error)),)
            raise
        self._last_solve_time = time.perf_counter() - began
        if self._tee:
            print(message)
        return 0, message
