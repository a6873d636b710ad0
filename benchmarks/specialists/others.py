"""The specialists for contacts, fits and games: packages, or our statements of known methods."""

import daqp
import numpy as np
import piqp
import scipy.sparse as sp
from fastvi_kernels.scalars import Vector
from numba import njit
from scipy.linalg import eigh
from scipy.optimize import nnls
from scipy.sparse.linalg import LinearOperator, cg
from sklearn import linear_model
from sklearn.svm import SVC

from ..suite.contacts import Pile, RoughContact
from ..suite.fitting import Correlations, Lasso, NonNegativeFit, Projection, RobustPca, Svm
from ..suite.games import Answer, GasMarket, Platoon


def libsvm(svm: Svm) -> Vector:
    machine = SVC(C=svm.penalty, kernel="precomputed", tol=1e-6).fit(svm.kernel, svm.labels)
    return np.bincount(machine.support_, np.abs(machine.dual_coef_[0]), len(svm.labels))


def scipy_nnls(fit: NonNegativeFit) -> Vector:
    return nnls(fit.B, fit.b)[0]


def coordinate_descent(lasso: Lasso) -> Vector:
    penalty = lasso.penalty / len(lasso.y)
    model = linear_model.Lasso(penalty, fit_intercept=False, tol=1e-7, copy_X=False)
    return model.fit(lasso.X, lasso.y).coef_


def tuned_admm(task: RobustPca, penalty: float = 0.3) -> Vector:
    """Two blocks, the second of which has S and N together. The penalty was tuned by hand."""
    rest, scaled_duals = np.zeros((2, *task.D.shape))
    while True:
        U, values, V = np.linalg.svd(task.D - rest + scaled_duals, full_matrices=False)
        L = U * np.maximum(values - 1 / penalty, 0) @ V
        target = task.D - L + scaled_duals
        threshold = task.weight * (1 / penalty + task.mu)
        S = target - target.clip(-threshold, threshold)
        N = (target - S) / (1 + 1 / (task.mu * penalty))
        earlier, rest = rest, S + N
        scaled_duals += (violation := task.D - L - rest)
        if max(np.abs(violation).max(), penalty * np.abs(rest - earlier).max()) <= 1e-6:
            return np.ravel([L, S, N])


def daqp_projection(task: Projection) -> Answer:
    ones = np.ones(len(task.A))
    x, _, _, details = daqp.solve(np.eye(3), -task.point, task.A, ones, -1e30 * ones)
    return x, -details["lam"]


def daqp_game(game: Platoon) -> list:
    """DAQP's mode for affine variational inequalities, which keeps its set-up."""
    size = len(game.M)
    limits, model = np.full(size, game.limit), daqp.Model()
    bounds = np.r_[limits, game.ceiling], np.r_[-limits, game.floor]
    model.setup(game.M, np.zeros(size), game.A, *bounds, is_avi=True)

    def control(q: Vector, l: Vector, u: Vector) -> Answer:
        model.update(f=q, blower=np.r_[-limits, l], bupper=np.r_[limits, u])
        x, *_, details = model.solve()
        return np.array(x), -np.array(details["lam"][size:])

    return game.drive(control)


def iterated_piqp(market: GasMarket) -> Answer:
    """Solve the program again with the lagged term of its last solution, until that settles."""
    P, q, A, l, u, lb, ub = market.program
    is_equation, solver = l == u, piqp.SparseSolver()
    solver.settings.eps_abs = 1e-6
    solver.settings.eps_rel = 0.0
    solver.settings.eps_duality_gap_rel = 1e-10
    equations, others = sp.csc_matrix(A[is_equation]), sp.csc_matrix(A[~is_equation])
    sides = l[~is_equation], u[~is_equation]
    solver.setup(sp.csc_matrix(P), q, equations, l[is_equation], others, *sides, lb, ub)
    lag, change = np.zeros(len(q)), np.inf
    while change > 5e-4:
        solver.update(c=q + lag)
        solver.solve()
        earlier, lag = lag, market.lagged @ solver.result.x
        change = np.abs(lag - earlier).max()
    found = solver.result
    return found.x, np.r_[-found.y, found.z_l - found.z_u]  # the equations come first


def qi_sun(task: Correlations) -> Vector:
    """Newton's method on the dual, with conjugate gradients and their diagonal (2006)."""
    multipliers = np.zeros(len(task.C))
    while True:
        values, basis = eigh(task.C + np.diag(multipliers), driver="evd")
        cut = np.searchsorted(values, 0)
        factor = basis[:, cut:] * np.sqrt(values[cut:])
        diagonal = (factor**2).sum(axis=1)
        if (error := np.abs(diagonal - 1).max()) <= 1e-6:
            factor /= np.sqrt(diagonal[:, None])
            return factor @ factor.T
        multipliers -= _newton_step(values, basis, cut, diagonal - 1, min(error, 0.01))


def _newton_step(values: Vector, basis: Vector, cut: int, gradient: Vector, rtol: float) -> Vector:
    minus, plus = basis[:, :cut], basis[:, cut:]
    across = 2 * values[cut:] / (values[cut:] - values[:cut, None])
    within = np.square(plus @ plus.T)

    def product(h: Vector) -> Vector:
        return within @ h + (minus @ (across * (minus.T @ (plus * h[:, None]))) * plus).sum(axis=1)

    diagonal = within.diagonal() + (minus**2 @ across * plus**2).sum(axis=1)
    J = LinearOperator(within.shape, product, dtype=float)
    return cg(J, gradient, rtol=rtol, M=sp.diags_array(1 / diagonal))[0]


def polonsky_keer(contact: RoughContact) -> Vector:
    """Conjugate gradients on the area of contact, begun again whenever that grows (1999)."""
    M, q = contact.M, contact.q
    pressures, direction, size = np.zeros(len(q)), np.zeros(len(q)), np.inf
    while np.abs(np.minimum(pressures, gaps := M @ pressures + q)).max() > 1e-7:
        is_free = (pressures > 0) | (gaps < 0)
        has_grown = (is_free & (pressures == 0)).any()
        earlier, size = size, gaps[is_free] @ gaps[is_free]
        direction = is_free * (gaps + (0 if has_grown else size / earlier) * direction)
        length = gaps @ direction / (direction @ (M @ direction))
        pressures = np.maximum(pressures - length * direction, 0)
    return pressures


def apgd(pile: Pile) -> list[Vector]:
    """Accelerated projected gradients with restarts, through the bodies' velocities."""
    impulses, found = np.zeros((len(pile.bodies), 3)), []
    contacts = np.bincount(pile.bodies.ravel())[pile.bodies]
    for blocks, free_velocities in pile.frames:
        # Each body is shared among its contacts, which bounds the matrix.
        compliance = (blocks[:, :, 1] ** 2 * pile.inverse_mass[pile.bodies]).sum(axis=2)
        steps = 2 / (contacts * compliance).sum(axis=1)
        data = pile.bodies, blocks, pile.inverse_mass, free_velocities, steps
        impulses = _accelerated(impulses.copy(), *data, pile.friction, pile.tol)
        found.append(impulses.ravel())
    return found


@njit(fastmath=True)
def _accelerated(last, bodies, blocks, inverse_mass, free_velocities, steps, friction, tol):
    ahead, new, velocities = last.copy(), last.copy(), np.empty(inverse_mass.shape)
    t = 1.0
    while True:
        velocities[:] = 0.0
        for c in range(len(bodies)):
            for side in range(2):
                body = bodies[c, side]
                for k in range(6):
                    total = 0.0
                    for axis in range(3):
                        total += blocks[c, side, axis, k] * ahead[c, axis]
                    velocities[body, k] += total
        velocities *= inverse_mass

        worst = uphill = 0.0
        for c in range(len(bodies)):
            normal = free_velocities[c, 0]
            first = free_velocities[c, 1]
            second = free_velocities[c, 2]
            for side in range(2):
                body = bodies[c, side]
                for k in range(6):
                    normal += blocks[c, side, 0, k] * velocities[body, k]
                    first += blocks[c, side, 1, k] * velocities[body, k]
                    second += blocks[c, side, 2, k] * velocities[body, k]
            for axis, velocity in enumerate((normal, first, second)):
                new[c, axis] = ahead[c, axis] - steps[c] * velocity
            sliding = np.sqrt(new[c, 1] ** 2 + new[c, 2] ** 2)
            if sliding > friction * new[c, 0]:
                new[c, 0] = max(new[c, 0] + friction * sliding, 0.0) / (1 + friction**2)
                kept = friction * new[c, 0] / sliding if sliding else 0.0
                new[c, 1] *= kept
                new[c, 2] *= kept
            for axis in range(3):
                gradient = (ahead[c, axis] - new[c, axis]) / steps[c]
                worst = max(worst, abs(gradient))
                uphill += gradient * (new[c, axis] - last[c, axis])
        if worst <= tol:
            return new

        t = 1.0 if uphill > 0 else t
        next_t = (1 + np.sqrt(1 + 4 * t * t)) / 2
        for c in range(len(bodies)):
            for axis in range(3):
                ahead[c, axis] = new[c, axis] + (t - 1) / next_t * (new[c, axis] - last[c, axis])
                last[c, axis] = new[c, axis]
        t = next_t
