"""``load`` and ``save``, and the keys under which a file stores an affine problem."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._frontends.qp import convex_gradient
from .._inputs.values import bounds, count, flat, require_variables, vector
from .._linalg.assembly import as_matrix
from .._linalg.entries import spread
from .._linalg.factored import Factored, gram_matrix
from .._linalg.matrices import Dense, Diagonal, Matrix
from .._problem.operators import Affine
from .._problem.problem import Problem
from .._problem.sets import Box
from .archives import SPARSE_PARTS, read_arrays, read_bytes, write_arrays
from .writing import PathLike

_FIRST_VERSION = 1
_VERSION_WITH_B = 2  # written only where it is needed, so that older releases read the rest
_KEYS = {
    *("M", "P", "q", "A", "l", "u", "lb", "ub", "r", "blocks", "format_version"),
    *(f"{matrix}_{part}" for matrix in "MPA" for part in SPARSE_PARTS),
    *("n", "m"),  # sizes, which published files carry
}
_KEYS_OF_B = {"B", *(f"B_{part}" for part in SPARSE_PARTS)}
# A tiny file can declare a huge sparse matrix, so these limit what its shape may claim.
_MAX_EMPTY_ROWS = 1000
_MAX_SPARSE_VECTOR = 10**7


def save(path: PathLike, problem: Problem) -> None:
    """Write an affine problem to a NumPy ``.npz`` or MATLAB ``.mat`` file.

    The file is written whole or not at all: an existing file is replaced only once the new one is
    complete. `load` lists the keys. Pandas labels are not stored.

    Parameters
    ----------
    path : str or path-like
        The file to write. Its name must end in ``.npz`` or ``.mat``, which selects the format.
    problem : Problem
        Its operator must be `Affine`, and its domain a box or a product of boxes, such as `Box`,
        `NonNegative` or `Reals`. It may have linear constraints.

    Raises
    ------
    ValueError
        If the name has another ending, or the problem has something that the format cannot hold:
        a callable operator, a ``LinearOperator``, nonlinear constraints, a term such as `L1`, or a
        set that is not a box.
    TypeError
        If ``problem`` is not a `Problem`.
    OSError
        If the file cannot be written, as when its folder does not exist.

    See Also
    --------
    load : Read the problem back.

    Examples
    --------
    >>> import fastvi as vi
    >>> problem = vi.Problem(vi.Affine([[2, 1], [-1, 2]], [-4, 5]), vi.NonNegative(2))
    >>> vi.save("problem.npz", problem)
    >>> vi.solve(vi.load("problem.npz")).x.round(4)
    array([2., 0.])
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {type(problem).__name__}")
    model = problem._model()
    operator = problem.operator
    if not isinstance(operator, Affine):
        raise ValueError("save cannot store a callable operator, only Affine")
    if problem._nonlinear:
        raise ValueError("save cannot store nonlinear constraints")
    if model.domain.has_terms:
        raise ValueError("save cannot store a term, such as L1")
    if not model.domain.is_box:
        raise ValueError("save cannot store this domain, only boxes and products of boxes")
    F = operator._bind(model.n, model.F.tally)
    lower, upper = model.domain.bounding_box()
    if isinstance(F.M, Factored):
        arrays = {"format_version": _VERSION_WITH_B, "B": _stored(F.M.B, "B")}
    else:
        arrays = {"format_version": _FIRST_VERSION, "M": _stored(F.M, "M")}
    arrays["q"] = spread(F.q, model.n)
    arrays.update(lb=lower, ub=upper, blocks=np.array(problem.blocks))
    if model.m:
        arrays.update(A=_stored(model.A, "A"), l=model.lb, u=model.ub)
    if problem.constant is not None:
        arrays["r"] = problem.constant
    write_arrays(path, arrays)


def _stored(matrix: Matrix, name: str) -> Any:
    if not matrix.explicit:
        raise ValueError(f"save cannot store {name}, which is a LinearOperator")
    return matrix.array if isinstance(matrix, Dense) else matrix.to_sparse()


def load(path: PathLike) -> Problem:
    """Read a problem from a NumPy ``.npz``, MATLAB ``.mat`` or AMPL ``.nl`` file.

    Nothing in a file is executed or unpickled.

    Parameters
    ----------
    path : str or path-like
        An ``.npz`` file, or a ``.mat`` file of version 5 to 7 (not 7.3), with the keys under
        Notes and up to 4 GiB of unpacked data. Or a complementarity model from AMPL, Pyomo or JuMP,
        in a text or binary file of up to 1 GiB whose name ends in ``.nl``.

    Returns
    -------
    Problem
        The problem, ready for `solve`.

    Raises
    ------
    FileNotFoundError
        If the file does not exist. This error is a ``ValueError`` too.
    ValueError
        If the file is unreadable, damaged or too large, or does not state a valid problem. An
        ``.nl`` model is refused if it has an objective that is not constant, integer variables, a
        special ordered set, an imported function or an unsupported operator, or too few or too
        many equations. The message names the file, and for ``.nl`` the line or the byte.

    Warns
    -----
    UserWarning
        If the file has unknown keys, which are ignored. Also if an ``.nl`` file declares
        complementarity conditions without naming their variables, so that rows and variables are
        paired by position.

    See Also
    --------
    save : Write a problem.

    Notes
    -----
    An ``.npz`` or ``.mat`` file states the operator ``M @ x + q``, the bounds ``lb <= x <= ub``
    and the constraints ``l <= A @ x <= u``. It needs ``q`` and one of ``M``, ``P`` and ``B``.

    ``M``, ``q``
        The matrix and the vector of the operator.
    ``P``
        In place of ``M``, the matrix of a convex quadratic program. It is symmetric or an upper
        triangle, and is checked as in `solve_qp`.
    ``B``
        In place of ``M``, the factor of ``Gram(B)``. It needs ``format_version`` 2.
    ``A``, ``l``, ``u``
        The linear constraints. One of ``l`` and ``u`` may be left out.
    ``lb``, ``ub``
        The bounds. One that is left out is infinite. However, a file with neither bounds nor ``A``
        nor ``P`` is a linear complementarity problem, with ``x >= 0``.
    ``r``
        The constant of the objective.
    ``blocks``
        The sizes of the blocks of variables.
    ``format_version``
        1, which is the default, or 2. `save` writes 2 only for a `Gram`.

    A matrix may be a scalar or a vector, as in "Stating a problem" in the manual. In an ``.npz``
    file, a sparse ``M`` is stored as the CSR arrays ``M_data``, ``M_indices``, ``M_indptr`` and
    ``M_shape``, and likewise ``P``, ``B`` and ``A``.

    The variables of an ``.nl`` model are those of the file, in its order. If ``.col`` and ``.row``
    files lie beside it, messages use their names, and ``problem.names`` lists those of the
    variables. A solve starts from the file's initial values, and from 0 where it has none.
    Derivatives are exact. Such a problem cannot be edited or updated. "Files" in the manual says
    what a model may contain.

    Examples
    --------
    A file with only ``M`` and ``q`` is a linear complementarity problem.

    >>> import numpy as np
    >>> import fastvi as vi
    >>> np.savez("lcp.npz", M=[[2, 1], [-1, 2]], q=[-4, 5])
    >>> vi.solve(vi.load("lcp.npz")).x.round(4)
    array([2., 0.])
    """
    header = read_bytes(Path(path), 128)  # its errors name the file already
    if Path(path).suffix.lower() == ".nl" and not header.startswith((b"PK", b"MATLAB")):
        from .ampl.models import NlProblem  # scipy.sparse.csgraph is slow to import
        from .ampl.reader import read_nl

        return NlProblem(read_nl(Path(path)))
    try:
        arrays = read_arrays(Path(path))
        problem = _problem(arrays)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from error
    has_B = np.all(arrays.get("format_version") == _VERSION_WITH_B)
    if ignored := sorted(arrays.keys() - _KEYS - (_KEYS_OF_B if has_B else set())):
        warnings.warn(f"{path}: ignored the unknown keys {', '.join(ignored)}", stacklevel=2)
    return problem


def _matrix(arrays: dict[str, Any], key: str, columns: int) -> Matrix | None:
    """Return the matrix under this key, or None if there is none.

    A sparse matrix can declare any shape, so that is checked against the vectors before use.
    """
    value = arrays.get(key)
    if f"{key}_data" in arrays:
        if value is not None:
            raise ValueError(f"{key} is given twice, as {key} and as {key}_data")
        if missing := [f"{key}_{part}" for part in SPARSE_PARTS if f"{key}_{part}" not in arrays]:
            raise ValueError(f"the key {missing[0]} is missing")
        data, indices, indptr, shape = (arrays[f"{key}_{part}"] for part in SPARSE_PARTS)
        if any(array.dtype.kind not in "iu" for array in (indices, indptr, shape)):
            raise ValueError(f"the indices and the shape of {key} must be integers")
        value = sp.csr_array((data, indices, indptr), shape=tuple(shape.tolist()))
    if value is None:
        return None
    if sp.issparse(value):
        rows = columns if key != "A" else max(np.size(arrays.get(side, 0)) for side in "lu")
        if value.shape[1] != columns or value.shape[0] > max(rows, value.nnz + _MAX_EMPTY_ROWS):
            raise ValueError(f"{key} has shape {value.shape}, which its vectors do not match")
    if value.ndim == 2 and 1 in value.shape and value.shape[1] != columns:
        value = value.T  # MATLAB stores scalars and vectors with two dimensions
    if not sp.issparse(value) and value.ndim == 2 and len(value) == 1:
        value = value.squeeze()
    matrix = as_matrix(value, key, vector_is_row=key in "AB")
    return matrix if isinstance(matrix, Matrix) else Diagonal(matrix, columns)


def _problem(arrays: dict[str, Any]) -> Problem:
    """Build the problem that the arrays of a file state."""
    version = flat(arrays.get("format_version", _FIRST_VERSION), "format_version", 1)[0]
    if version not in (_FIRST_VERSION, _VERSION_WITH_B):
        raise ValueError(f"format version {version:g} is unknown; a newer fastvi may read it")
    if "q" not in arrays:
        raise ValueError(f"the key q is missing; it has {', '.join(arrays) or 'no keys'}")
    if "mu" in arrays:
        raise ValueError("the key mu marks a friction problem, whose cones a file cannot state")
    q = arrays["q"]
    if sp.issparse(q) and max(q.shape) > _MAX_SPARSE_VECTOR:
        raise ValueError(f"q is sparse with shape {q.shape}; store it dense")
    q = vector(q, "q")
    require_variables(len(q), "q")
    n = count(len(q), "the length of q")
    M, P, A = (_matrix(arrays, key, n) for key in "MPA")
    if version == _VERSION_WITH_B and (B := _matrix(arrays, "B", n)):
        if M or P:
            raise ValueError("the key B takes the place of M and P")
        M = gram_matrix(B)
    if (M is None) == (P is None):
        raise ValueError("exactly one of the keys M and P is needed")
    if (A is None) == ("l" in arrays or "u" in arrays):
        raise ValueError("the key A and at least one of l and u go together")
    is_lcp = P is None and A is None and not {"lb", "ub"} & arrays.keys()
    lower = arrays.get("lb", 0.0 if is_lcp else None)
    upper = arrays.get("ub")
    constant = None if P is None else 0.0  # a quadratic program always reports its objective
    if "r" in arrays:
        constant = vector(arrays["r"], "r", 1)[0]
    sizes = vector(arrays.get("blocks", n), "blocks")
    # MATLAB stores integers as floats. A fractional size is left for ``Problem`` to refuse.
    blocks = [int(size) if size.is_integer() else size for size in sizes]
    operator = Affine(M, q) if P is None else convex_gradient(P, q)
    box = Box(*bounds(lower, upper, ("lb", "ub"), n))
    constraints = None
    if A is not None:
        constraints = (A, *bounds(arrays.get("l"), arrays.get("u"), ("l", "u"), A.shape[0]))
    return Problem(operator, box, constraints, blocks, constant=constant)
