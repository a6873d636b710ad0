"""The public statement of a problem.

``docs/problems.md`` gives the rule by which pandas arguments are matched by label.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from fastvi_kernels.scalars import Flags, Vector
from numpy.typing import ArrayLike

from .._inputs.attributes import checked, checked_argument, fixed
from .._inputs.labels import (
    Labels,
    aligned,
    concatenated,
    is_labelled,
    joined,
    matched,
    matched_bounds,
    matched_square,
    matched_table,
    of_length,
)
from .._inputs.user_code import quietly, warn
from .._inputs.values import bounds, count, number, vector
from .._linalg.assembly import assemble, reordered, require_adjoint, slices, with_shape
from .blocks import Block, matching_set
from .constraints import (
    LinearRows,
    Rows,
    columns_of,
    constraint_groups,
    matched_columns,
    sized_rows,
    stacked_rows,
)
from .evaluators import AffineEvaluator, Tally, stack
from .faint_rows import faint_rows
from .lagrangian import Lagrangian
from .layout import Layout
from .model import Model, Point
from .nonlinear_rows import NonlinearRows
from .operators import Affine, Operator, Part, Separable, as_operator, sized_operator
from .residual import Residual
from .sets import Domain, Product, sized_set
from .stopping import DEFAULT_TOL, judge


def _require_whole_sets(domain: Layout, blocks: Sequence[int]) -> None:
    """Raise if a block starts inside a set that cannot be split."""
    for block in slices(blocks)[1:]:
        if not domain.splits_at(block.start):
            raise ValueError(f"blocks cut through a set of the domain at {block.start}")


def _relative_residual(model: Model, point: Point) -> float:
    """Apply the stopping test to any point of the caller's, which may be outside the domain."""
    x, multipliers = model.inward(point)
    measured = Residual(model)
    domain = model.domain
    if measured(x, multipliers) == np.inf:
        return np.inf
    # The test assumes that each simplex has its sum, and that a restatement loses nothing of the
    # point. A solve ensures both, but the caller's point has to be checked.
    nearest = np.where(domain.without_sums.outside_boxes, x, domain.moved(x, 0.0))
    kept = np.concatenate(model.outward((nearest, multipliers)))
    if not np.allclose(np.concatenate(point), kept, rtol=DEFAULT_TOL, atol=0.0):
        return 1.0
    return float(judge(measured).relative.max())


class Problem:
    """A variational inequality: an operator, a convex set, and optional constraints.

    The problem is to find a feasible ``x`` such that ``(y - x)·F(x) >= 0`` for every feasible
    ``y``. A point is feasible if it lies in ``domain`` and meets the ``constraints``. If ``F`` is
    the gradient of a convex function, this is the same as minimising that function. Pass the
    problem to `solve`, or to a `Solver`.

    Parameters
    ----------
    operator : Affine, Function or callable
        The operator ``F``. A bare callable ``f`` means ``Function(f)``. If ``F`` is affine, give it
        as an `Affine`, which allows much faster methods. ``F`` should be monotone, which means
        that ``(F(x) - F(y))·(x - y) >= 0`` for all ``x`` and ``y`` in the domain.
    domain : ConvexSet, ConvexTerm or scipy.optimize.Bounds
        The set in which ``x`` lies, such as a `Box` or a `Product` of sets. Its size is the number
        of variables, n. A `ConvexTerm`, such as `L1`, adds a nonsmooth function to the problem.
    constraints : tuple, LinearConstraint, NonlinearConstraint, dict or list, optional
        Further constraints, in one of these forms or as a list of them:

        - A tuple ``(A, lb, ub)`` or SciPy's ``LinearConstraint``, for ``lb <= A x <= ub``.
        - SciPy's ``NonlinearConstraint``, for ``lb <= g(x) <= ub``.
        - A dict as for SciPy's ``minimize``. Its ``"type"`` is ``"eq"`` for ``fun(x) == 0`` or
          ``"ineq"`` for ``fun(x) >= 0``. It has ``"fun"``, and may have ``"jac"`` and ``"args"``.

        ``A`` is a dense or sparse matrix of shape (m, n), a ``LinearOperator`` with ``rmatvec``, a
        vector for a single row, or a number for that multiple of the identity. Each bound is a
        vector of shape (m,) or one number for all the rows. ``None``, or a magnitude above 9e19,
        means no bound. Equal bounds make an equality.
    blocks : sequence of int, optional
        The sizes of consecutive blocks of ``x``, for the methods that treat blocks separately.
        They must add up to n, and may cut through a box or `L1`, but no other set or term. By
        default there is one block. ``result.blocks`` has the solution in these pieces.
    constant : float, optional
        Declares that ``F``, which must be an `Affine`, is the gradient of the objective
        ``x·Mx/2 + q·x + constant``. Results then report the objective, with any terms, as ``fun``.
        Their message says so if ``M`` is clearly not symmetric and positive semidefinite.

    Attributes
    ----------
    size : int
        The number of variables. It cannot be changed.
    operator : Affine or Function
        The operator. Call it on a vector to evaluate ``F``.
    domain : ConvexSet or ConvexTerm
        The domain. SciPy's ``Bounds`` have become a `Box`.
    blocks : tuple of int
        The sizes of the blocks.
    constant : float or None
        The constant of the objective, or None if the problem has no objective.

    Raises
    ------
    ValueError
        If sizes disagree, there are no variables, the data are not finite, bounds cross, or
        ``blocks`` cut through a set. Also if a ``NonlinearConstraint`` has ``keep_feasible``.
    TypeError
        If an argument has none of the forms above, a ``LinearOperator`` as ``A`` has no
        ``rmatvec``, or ``constant`` is given without an `Affine` operator.

    Warns
    -----
    RuntimeWarning
        If an argument will not be used: ``keep_feasible`` on a ``LinearConstraint``, SciPy's
        ``finite_diff_*`` settings, or a constraint's ``jac`` or ``hess`` given as an array.
        Also if a row of ``A`` looks like rounding error, because its entries are below both 1e-11
        and 1e-14 of the largest entry of ``A``, unless its bounds leave room on both sides of
        zero. Such a row is still enforced.

    See Also
    --------
    solve : Solve a problem.
    Problem.from_blocks : State a separable problem block by block.

    Notes
    -----
    **Multipliers.** Each row of the constraints has one multiplier, in the order given. It is at
    least 0 where the row is at its lower bound, at most 0 at its upper bound, and 0 in between.

    **Nonlinear constraints.** A row must be convex if it has an upper bound and concave if it has a
    lower one, so an equality must be affine. Any other row gives at best a stationary point; the
    result's message says so if a trial point near the solution reveals it. Newton's method and
    the five first-order methods take such rows, since their multipliers become further variables,
    in one block with ``x``. Without ``jac``, a row gets finite differences within the bounds of
    ``x``, at two evaluations for each variable. Without ``hess``, so does its gradient, and only
    once if the row is quadratic. Nonlinear rows that cannot be met end a solve as ``stalled`` or
    ``diverged``, without a certificate.

    **Data.** The problem keeps its own copy of the data, in float64, so later changes to your
    arrays do not affect it. pandas arguments are matched by label, and results are in the order of
    the first labelled argument. "Stating a problem" in the manual has the details.

    **Changing a problem.** You may assign to ``operator``, ``domain``, ``constraints``, ``blocks``
    and ``constant``. The new value is checked as it is here, and takes effect from the next solve,
    also in a `Solver` of this problem. The number of variables must stay the same. Assigning to
    ``constraints`` replaces all the rows, and an operator that is not an `Affine` resets
    ``constant`` to None. A model from an ``.nl`` file refuses these assignments.

    Examples
    --------
    Find an equilibrium with ``x >= 0`` and ``x[0] + x[1] <= 2``. The row ends at its upper bound,
    so its multiplier is negative.

    >>> import fastvi as vi
    >>> F = vi.Affine([[2, 1], [-1, 2]], [-4, -5])
    >>> problem = vi.Problem(F, vi.NonNegative(2), constraints=([1, 1], None, 2))
    >>> result = vi.solve(problem)
    >>> result.x.round(4)
    array([0.25, 1.75])
    >>> result.multipliers.round(4)
    array([-1.75])

    Find the point of the unit disc that is nearest to (3, 4), with the disc as a nonlinear row.

    >>> import numpy as np
    >>> from scipy.optimize import NonlinearConstraint
    >>> disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, jac=lambda x: 2 * x)
    >>> vi.solve(vi.Problem(vi.Affine(1, [-3, -4]), vi.Reals(2), disc)).x.round(4)
    array([0.6, 0.8])
    """

    size = fixed[int]()
    _edits = 0  # assignments so far, by which a Solver sees that its workspace is out of date
    _labels: Labels = ()  # of the variables
    _guards: Flags | None = None  # see Model.guards
    _nonlinear: Sequence[NonlinearRows] = ()
    _is_linear: Flags | None = None  # marks the linear rows, once all the rows have been counted

    def __init__(
        self,
        operator: Any,
        domain: Any,
        constraints: Any = None,
        blocks: Sequence[int] | None = None,
        *,
        constant: float | None = None,
    ) -> None:
        F = as_operator(operator)
        groups = constraint_groups(constraints)
        X, self._labels = matching_set(domain, F, columns_of(groups))._matched(F._labels)
        self._layout = X._layout()
        size = self._layout.size
        vars(self).update(operator=F, domain=X, size=size, blocks=(size,), constant=None)
        self._set_rows(groups)
        if blocks is not None:
            self.blocks = self._checked_blocks(blocks)
        if constant is not None:
            self.constant = self._checked_constant(constant)
        self._is_built = True

    def _set_rows(self, groups: list[Rows]) -> None:
        """Check the constraints and store them. If a check fails, the problem stays as it was."""
        groups, labels = matched_columns(groups, self._labels)
        linear = []
        names = []
        nonlinear = []
        heights: list[int | None] = []  # the rows of each group, or None if it is nonlinear
        for group in groups:
            if isinstance(group, LinearRows):
                linear.append(sized_rows(group, self.size))
                names.append((group.prefix, group.labels))
                heights.append(linear[-1][0].shape[0])
            else:
                nonlinear.append(group)
                heights.append(None)
        self._A, self._lb, self._ub = stacked_rows(linear, self.size)
        self._heights = heights
        self._nonlinear = nonlinear
        self._linear_names = names
        self._labels = labels
        self._is_linear = None
        if linear:
            self._warn_of_faint_rows()

    def _warn_of_faint_rows(self) -> None:
        """Warn of rows of A that are so small that they are probably rounding error."""
        if not (faint := faint_rows(self._A, self._lb, self._ub)):
            return
        parts = slices([height for height in self._heights if height is not None])
        k = next(k for k, part in enumerate(parts) if faint[0] < part.stop)
        others = f", and so are {len(faint) - 1} more" if len(faint) > 1 else ""
        warn(
            f"The entries in row {faint[0] - parts[k].start} of {self._linear_names[k][0]}A are "
            f"only rounding beside the other rows{others}. Such a row is enforced all the same. "
            "Set it to zero if it should be, or else scale it up."
        )

    def _note_edit(self, name: str) -> None:
        """Count an assignment to ``name``. A subclass may raise here to refuse it."""
        self._edits += 1

    @checked
    def operator(self, value: Any) -> Operator:
        """The operator ``F``. Assigning one that is not an `Affine` resets ``constant``."""
        operator, labels = sized_operator(value, self.size)._matched(self._labels)
        self._note_edit("operator")
        self._labels = labels
        if not isinstance(operator, Affine):
            self.constant = None
        return operator

    @checked
    def domain(self, value: Any) -> Domain:
        """The set in which ``x`` lies."""
        domain, labels = sized_set(value, self.size)._matched(self._labels)
        layout = domain._layout()
        _require_whole_sets(layout, self.blocks)
        self._note_edit("domain")
        self._layout = layout
        self._labels = labels
        return domain

    @checked_argument
    def constraints(self, value: Any) -> Any:
        """The constraints. Assigning to this replaces all the rows."""
        self._note_edit("constraints")
        self._set_rows(constraint_groups(value))
        return value

    @checked
    def blocks(self, value: Sequence[int] | None) -> tuple[int, ...]:
        """The sizes of the blocks."""
        sizes = (self.size,) if value is None else self._checked_blocks(value)
        self._note_edit("blocks")
        return sizes

    @checked
    def constant(self, value: float | None) -> float | None:
        """The constant of the objective, or None if there is no objective."""
        constant = None if value is None else self._checked_constant(value)
        self._note_edit("constant")
        return constant

    @classmethod
    def from_blocks(cls, blocks: Sequence[Block], b: ArrayLike) -> Problem:
        """State a separable problem, whose blocks are coupled only by linear equations.

        Block ``i`` has its own variables ``xᵢ``, operator ``Fᵢ(xᵢ)``, domain and matrix ``Aᵢ``. The
        blocks are coupled by ``A₁x₁ + A₂x₂ + ... = b``. This is the form that the splitting
        methods `PPDM`, `PDPCM` and `LQP` are made for.

        Parameters
        ----------
        blocks : sequence of Block
            The blocks, in the order of their variables. Their matrices must all have the same
            number of rows, m.
        b : float or array_like of shape (m,)
            The right-hand side. A number is repeated for every row.

        Returns
        -------
        Problem
            The whole problem. Its ``x`` has the blocks' variables one after another, and
            ``result.blocks`` splits a solution up again.

        Raises
        ------
        ValueError
            If the matrices and ``b`` differ in their numbers of rows, or ``b`` is not finite.
        TypeError
            If ``blocks`` is empty or holds anything but a `Block`, or if a block's ``A`` is a
            ``LinearOperator`` without ``rmatvec``.

        Notes
        -----
        The ``diagonal`` and ``sparsity`` of each block's `Function` are used. Newton's method on
        the whole problem uses the blocks' Jacobians only if every block has one. Otherwise it
        estimates the Jacobian by finite differences.

        Examples
        --------
        Two plants with the marginal costs ``x`` and ``2 y`` together meet a demand of 6. The
        multiplier is the price.

        >>> import fastvi as vi
        >>> first = vi.Block(vi.Affine(1, 0), vi.NonNegative(1), A=1)
        >>> second = vi.Block(vi.Affine(2, 0), vi.NonNegative(1), A=1)
        >>> result = vi.solve(vi.Problem.from_blocks([first, second], b=6))
        >>> result.x.round(4), result.multipliers.round(4)
        (array([4., 2.]), array([4.]))
        """
        blocks = list(blocks)
        if not blocks or not all(isinstance(block, Block) for block in blocks):
            raise TypeError("blocks must be a non-empty sequence of Block")
        heights = [block._A.shape[0] for block in blocks]
        if len(set(heights)) > 1:
            raise ValueError(f"the blocks' matrices A have different numbers of rows: {heights}")
        sizes = [block.domain.size for block in blocks]
        matrices = {}
        row_labels: Labels = ()
        for j, block in enumerate(blocks):
            order, row_labels = joined(block._row_labels, row_labels, f"blocks[{j}].A")
            matrices[0, j] = reordered(block._A, order, None)
        b, row_labels = matched(b, row_labels, "b")
        rhs = vector(b, "b", heights[0])
        rows = LinearRows("", assemble(heights[:1], sizes, matrices), rhs, rhs, row_labels)
        parts = [Part(block.operator, block.domain._layout(), block._labels) for block in blocks]
        separable = Separable(parts)
        operator: Operator = separable
        F = stack(separable._each(Tally()))
        if isinstance(F, AffineEvaluator):
            operator = Affine._of(F.M, F.q, F.size)
        problem = cls(operator, Product(*[block.domain for block in blocks]), [rows], sizes)
        problem._labels = concatenated([part.labels for part in parts])
        return problem

    @property
    def rows(self) -> int:
        """The number of constraint rows, which is also the number of multipliers.

        Nonlinear constraints are evaluated once to count their rows.
        """
        return len(self._linear_rows()) if self._nonlinear else len(self._lb)

    def _linear_rows(self, x: Vector | None = None) -> Flags:
        """Mark which of all the rows are linear.

        The first call counts the nonlinear rows, by evaluating them at or near ``x``.
        """
        if self._is_linear is None:
            point = self._model().default_start() if x is None else x.copy()
            self._layout.project(point)
            self._nonlinear = [group.counted(point) for group in self._nonlinear]
            kinds = [height is not None for height in self._heights]
            self._is_linear = np.repeat(kinds, self._group_heights())
        return self._is_linear

    def _group_heights(self) -> list[int]:
        """Return the number of rows in each constraint. Nonlinear rows must have been counted."""
        counts = (len(group.lb) for group in self._nonlinear)
        return [next(counts) if height is None else height for height in self._heights]

    def _row_labels(self, *, linear_only: bool = False) -> Labels:
        """Return the labels of the rows. Nonlinear rows have labels only once they are counted."""
        linear = (labels for _, labels in self._linear_names)
        nonlinear = (group.labels for group in self._nonlinear)
        return concatenated(
            [
                next(nonlinear) if height is None else of_length(next(linear), height)
                for height in self._heights
                if height is not None or not linear_only
            ]
        )

    def _by_variable(self, value: Any, name: str) -> Vector:
        """Return ``value`` as a checked vector with an entry for each variable, in their order."""
        return vector(aligned(value, self._labels, name), name, self.size)

    def _by_row(self, value: Any, name: str) -> Vector:
        """Return ``value`` as a checked vector with an entry for each row, in their order."""
        rows = self.rows
        if is_labelled(value):
            value = aligned(value, self._row_labels(), name)
        return vector(value, name, rows)

    def residual(self, x: ArrayLike, multipliers: ArrayLike | None = None) -> float:
        """Measure how far a point is from a solution, in the problem's own units.

        This is the natural residual, which is zero exactly at a solution. With the multipliers
        ``λ``, the reduced cost ``g = F(x) - Aᵀλ`` and the projection ``P`` onto the domain, it is
        the largest absolute entry of ``x - P(x - g)`` and ``Ax - clip(Ax - λ, lb, ub)``. For a
        term, ``P`` is its proximal map. For a nonlinear row, its Jacobian takes the place of ``A``
        in the reduced cost.

        Parameters
        ----------
        x : array_like of shape (n,)
            The point to measure. It need not come from fastvi.
        multipliers : array_like of shape (m,), optional
            One multiplier for each constraint row, with the signs described under `Problem`. The
            default is zero.

        Returns
        -------
        float
            The residual, which the option ``tol`` of `solve` limits. It is infinite if ``F(x)`` is
            not finite.

        Raises
        ------
        ValueError
            If ``x`` or ``multipliers`` has the wrong length or is not finite.

        See Also
        --------
        Problem.relative_residual : A measure that does not depend on units.

        Examples
        --------
        >>> import fastvi as vi
        >>> problem = vi.Problem(vi.Affine([[2, 1], [-1, 2]], [-4, 5]), vi.NonNegative(2))
        >>> problem.residual([2, 0])
        0.0
        >>> problem.residual([1, 0])
        2.0
        """
        point, duals = self._checked_point(x, multipliers)
        if not self._nonlinear:
            return Residual(self._model())(point, duals)
        lagrangian = self._lagrangian()
        inner = lagrangian.inward((point, duals))
        # The restatement clips a multiplier of the wrong sign to zero, which must count too.
        _, clipped = lagrangian.outward(inner)
        sign_error = float(np.abs(clipped - duals).max(initial=0.0))
        return max(Residual(lagrangian.model())(*inner), sign_error)

    def relative_residual(self, x: ArrayLike, multipliers: ArrayLike | None = None) -> float:
        """Measure how far a point is from a solution, relative to the sizes in the problem.

        The error of each variable and each row is divided by a size that suits it, and the largest
        ratio is returned. By default a point counts as solved only if this is at most 1e-6. "The
        stopping test" in the manual gives the formulas.

        The value depends only on the problem and the point. For a callable ``F`` it takes about 7
        evaluations, or about 35 if the rounding noise of ``F`` has to be measured.

        Parameters
        ----------
        x : array_like of shape (n,)
            The point to measure. It need not come from fastvi.
        multipliers : array_like of shape (m,), optional
            One multiplier for each constraint row, with the signs described under `Problem`. The
            default is zero.

        Returns
        -------
        float
            The relative residual, from 0 to 1, which the option ``rtol`` of `solve` limits. It is
            infinite if ``F(x)`` is not finite.

        Raises
        ------
        ValueError
            If ``x`` or ``multipliers`` has the wrong length or is not finite.

        See Also
        --------
        Problem.residual : The residual in the problem's own units.

        Examples
        --------
        The solution of this problem is 2. Its data are so small that a wrong point has a tiny
        residual, but the relative residual is not misled.

        >>> import fastvi as vi
        >>> problem = vi.Problem(vi.Affine(1e-9, -2e-9), vi.Reals(1))
        >>> problem.residual([1]) < 1e-6
        True
        >>> problem.relative_residual([1]) < 1e-6
        False
        """
        point = self._checked_point(x, multipliers)
        return quietly(lambda: _relative_residual(self._solved_as(), point))

    def _checked_point(self, x: ArrayLike, multipliers: ArrayLike | None) -> Point:
        point = self._by_variable(x, "x")
        if self._nonlinear:
            self._linear_rows(point)
        return point, self._by_row(0.0 if multipliers is None else multipliers, "multipliers")

    def __repr__(self) -> str:
        # Counting nonlinear rows would call functions that may be undefined at the default start.
        is_counted = not self._nonlinear or self._is_linear is not None
        rows = f"{self.rows} rows" if is_counted else "nonlinear rows"
        return f"<Problem with {self.size} variables and {rows}>"

    def _model(self) -> Model:
        """Return the model of this problem without its nonlinear rows."""
        F = self.operator._bind(self.size, Tally(), self._labels)
        return Model(
            F, self._layout, self._A, self._lb, self._ub, self.blocks, self.constant, self._guards
        )

    def _solved_as(self) -> Model:
        """Return the model that a solve works on, in which any nonlinear rows are restated."""
        return self._lagrangian().model() if self._nonlinear else self._model()

    def _lagrangian(self) -> Lagrangian:
        is_linear = self._linear_rows()
        return Lagrangian(self._model(), list(self._nonlinear), is_linear)

    def _checked_blocks(self, blocks: Sequence[int]) -> tuple[int, ...]:
        if not np.iterable(blocks):
            raise TypeError(f"blocks must be a sequence of sizes, not {blocks!r}")
        sizes = tuple([count(size, "each size in blocks") for size in blocks])
        if sum(sizes) != self.size:
            raise ValueError(f"blocks add up to {sum(sizes)}, but there are {self.size} variables")
        _require_whole_sets(self._layout, sizes)
        return sizes

    def _checked_constant(self, constant: float) -> float:
        if not isinstance(self.operator, Affine):
            raise TypeError("constant needs an Affine operator")
        return number(constant, "constant", -np.inf)

    def _updated(self, q: Any, lb: Any, ub: Any, domain: Any, M: Any, A: Any) -> Problem:
        """Return a copy in which the arguments that are not None are replaced.

        It shares all its other data with this problem.
        """
        new = copy.copy(self)
        operator = self.operator
        M, labels = matched_square(M, self._labels, "M")
        q, labels = matched(q, labels, "q")
        if q is not None or M is not None:
            if not isinstance(operator, Affine):
                name = "M" if q is None else "q"
                raise TypeError(f"{name} can be updated only when the operator is Affine")
            F = Affine._of(
                operator._M if M is None else with_shape(M, "M", (self.size, self.size)),
                operator._q if q is None else vector(q, "q", self.size),
                self.size,
            )
            F._labels = self._labels
            if M is None and self.constant is not None:
                F._may_be_convex = operator._may_be_convex
            vars(new)["operator"] = F
        if domain is not None:
            new.domain, labels = sized_set(domain, self.size)._matched(labels)
        row_labels = self._row_labels(linear_only=True) if is_labelled(A) else ()
        if A is not None:
            A, row_labels, _ = matched_table(A, row_labels, labels, "A")
            new._A = with_shape(A, "A", self._A.shape, vector_is_row=True)
            require_adjoint(new._A)
        if lb is not None or ub is not None:
            if not self.rows:
                raise ValueError("lb and ub bound rows, and there are none; update domain instead")
            if is_labelled(lb) or is_labelled(ub):
                row_labels = self._row_labels() + of_length(row_labels, self.rows)
                lb, ub, _ = matched_bounds(lb, ub, row_labels, ("lb", "ub"))
            new._set_row_bounds(lb, ub)
        if A is not None:
            new._warn_of_faint_rows()
        return new

    def _set_row_bounds(self, lb: Any, ub: Any) -> None:
        """Replace the bounds of all the rows, linear or not. None keeps a side as it is."""
        if not self._nonlinear:
            lb = self._lb if lb is None else lb
            ub = self._ub if ub is None else ub
            self._lb, self._ub = bounds(lb, ub, ("lb", "ub"), self.rows)
            return
        is_linear = self._linear_rows()
        old = np.empty((2, self.rows))
        old[:, is_linear] = self._lb, self._ub
        old[:, ~is_linear] = np.hstack([(group.lb, group.ub) for group in self._nonlinear])
        lb = old[0] if lb is None else lb
        ub = old[1] if ub is None else ub
        lower, upper = bounds(lb, ub, ("lb", "ub"), self.rows)
        self._lb = lower[is_linear]
        self._ub = upper[is_linear]
        parts = slices([len(group.lb) for group in self._nonlinear])
        self._nonlinear = [
            replace(group, lb=lower[~is_linear][part], ub=upper[~is_linear][part])
            for group, part in zip(self._nonlinear, parts, strict=True)
        ]
