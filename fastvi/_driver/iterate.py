"""What a callback sees."""

from collections.abc import Callable

from fastvi_kernels.scalars import Vector

from .._inputs.caching import cached_property
from .._problem.model import Model, Point
from .._problem.residual import Residual
from .stage import Stage


class Iterate:
    """The state of a solve after one iteration, as the ``callback`` of `solve` gets it.

    The arrays and the residual are computed when they are first read, so read them during the call,
    and copy any array that you want to keep. The callback stops the solve by returning ``True`` or
    by raising ``StopIteration``.

    Attributes
    ----------
    nit : int
        The number of iterations so far, over all stages. It is 1 in the first call.
    method : str
        The name of the stage that took this step, such as ``"adm"`` or ``"newton"``.
    residual : float
        The residual of the current estimate of the solution. For a first-order method, that is the
        predictor rather than `Iterate.x`. Reading it evaluates ``F``, but ``nfev`` omits that.

    Examples
    --------
    Record the residuals, and stop after three iterations.

    >>> import fastvi as vi
    >>> residuals = []
    >>> def watch(iterate):
    ...     residuals.append(iterate.residual)
    ...     return iterate.nit == 3
    >>> result = vi.solve_lcp([[2, 1], [-1, 2]], [-4, -3], method="adm", callback=watch)
    >>> print(result.status, len(residuals))
    stopped 3
    """

    def __init__(self, nit: int, stage: Stage, model: Model) -> None:
        self.nit = nit
        self.method = stage.name
        self._stage = stage
        self._model = model

    @cached_property
    def _points(self) -> tuple[Point, Point]:
        iterate, predictor = map(self._model.outward, self._stage.iterates())
        return iterate, predictor

    @property
    def x(self) -> Vector:
        """The current variables, of shape (n,). Some methods let them leave the domain."""
        return self._points[0][0]

    @property
    def multipliers(self) -> Vector:
        """The current multipliers, of shape (m,), with one for each constraint row."""
        return self._points[0][1]

    @property
    def x_step(self) -> Vector:
        """The variables minus their predictor, of shape (n,).

        The predictor is the trial point that a first-order method computes from the iterate, and
        the papers' stopping rules test this difference. It is zero in a Newton-type stage.
        """
        return self.x - self._points[1][0]

    @property
    def multiplier_step(self) -> Vector:
        """The multipliers minus their predictor, of shape (m,). See `Iterate.x_step`."""
        return self.multipliers - self._points[1][1]

    @cached_property
    def residual(self) -> float:
        """The residual of the current estimate of the solution."""
        tally = self._model.F.tally
        evaluations = tally.evaluations  # watching changes nothing, not even the count
        residual = Residual(self._model)(*self._stage.point())
        tally.evaluations = evaluations
        return residual


Callback = Callable[[Iterate], object]
