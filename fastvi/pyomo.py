"""Importing this registers ``SolverFactory("fastvi")``, which solves in the same process."""

import time
from typing import Any

from . import __version__
from ._files.ampl.protocol import solve_stub
from ._inputs.extras import require

SolverFactory = require("pyomo.environ", "pyomo").SolverFactory

from pyomo.core.expr import InequalityExpression, is_potentially_variable  # noqa: E402
from pyomo.environ import Constraint, Var, value  # noqa: E402
from pyomo.mpec import Complementarity  # noqa: E402
from pyomo.mpec.plugins.mpec4 import MPEC4_Transformation  # noqa: E402
from pyomo.opt.solver import SystemCallSolver  # noqa: E402
from pyomo.solvers.plugins.solvers.ASL import ASL  # noqa: E402

__all__ = ["FastVI"]


def _with_constant_bounds(side: Any) -> Any:
    """Pyomo would take a fixed variable for a bound, and then refuse it as one."""
    if isinstance(side, InequalityExpression) and all(map(is_potentially_variable, side.args)):
        return side.arg(1) - side.arg(0) >= 0
    return side


class _ToNl(MPEC4_Transformation):
    """Pyomo's own step. In Pyomo 6.11 it fails on two bounds, and warns on a second solve."""

    def to_common_form(self, condition: Any, variables: dict[int, Any]) -> None:
        for name in ("c", "bc", "e", "bv", "v"):
            condition.del_component(name)
        condition._args = tuple(map(_with_constant_bounds, condition._args))
        first, second = map(condition._canonical_expression, condition._args)
        ranged, free = (first, second) if second[0] is None else (second, first)
        is_ranged = len(ranged) == len(free) == 3 and not (ranged[0] is None or ranged[2] is None)
        if not (is_ranged and free[0] is None and free[2] is None):
            super().to_common_form(condition, variables)
            return
        low, x, high = ranged
        if variables.pop(id(x), None) is None:
            condition.v = Var()
            condition.e = Constraint(expr=condition.v == x)
            x = condition.v
        x.setlb(low if x.lb is None or value(low) > x.lb else x.lower)
        x.setub(high if x.ub is None or value(high) < x.ub else x.upper)
        condition.bv = Var()
        condition.bc = Constraint(expr=condition.bv == free[1])
        condition.c = Constraint(expr=condition.bv >= 0)  # the file takes only its body
        condition.c._vid, condition.c._complementarity = id(x), 3


@SolverFactory.register("fastvi", doc="Complementarity models, by fastvi")
class FastVI(ASL):
    """Pyomo's interface to AMPL solvers, with a call in place of the command.

    The options are ``tol``, ``rtol``, ``maxiter``, ``time_limit``, ``method`` and ``verbose``.
    """

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords | {"type": "fastvi"})
        self._metasolver, self.options.solver = False, "fastvi"

    def executable(self) -> str:
        return "fastvi"

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def _get_version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in __version__.split(".") if part.isdigit())

    def _presolve(self, model: Any, **keywords: Any) -> None:
        """The conditions are blocks of constraints only while the file is written."""
        self._instance, conditions = None, []
        try:
            if hasattr(model, "component_objects"):
                conditions = list(model.component_objects(Complementarity, active=True))
                _ToNl().apply_to(model)
            SystemCallSolver._presolve(self, model, **keywords)
        finally:
            for condition in conditions:
                condition.parent_block().reclassify_component_type(condition, Complementarity)

    def _execute_command(self, command: Any) -> tuple[int, str]:
        began = time.perf_counter()
        stub, _, *options = command.cmd[command.cmd.index("fastvi") + 1 :]
        limit = [f"time_limit={self._timelimit}"] if self._timelimit else []
        message = solve_stub(stub, limit + options)
        self._last_solve_time = time.perf_counter() - began
        if self._tee:
            print(message)
        return 0, message
