"""The least gamma by SLICOT's SB10DD, and the certified bound by a semidefinite program."""

import numpy as np
from scipy.linalg import block_diag


def root(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T


def generalised_plant(plant, Q, R):
    """From [w; v; u] to [z; y]."""
    n, m, p = plant.n, plant.m, plant.p
    B = np.hstack([root(plant.Qw), np.zeros((n, p)), plant.B])
    C = np.vstack([root(Q), np.zeros((m, n)), plant.C])
    D = np.zeros((n + m + p, n + p + m))
    D[n : n + m, n + p :], D[n + m :, n : n + p] = root(R), root(plant.Rv)
    return plant.A, B, C, D


def loop_norm(plant, Q, R, Ac, Bc, Cc, Dc):
    """By SLICOT's AB13DD."""
    import slycot

    A = np.block([[plant.A + plant.B @ Dc @ plant.C, plant.B @ Cc], [Bc @ plant.C, Ac]])
    if np.abs(np.linalg.eigvals(A)).max() >= 1:
        return np.inf
    n, k = plant.n, len(Ac)
    noise, weight = block_diag(root(plant.Qw), root(plant.Rv)), block_diag(root(Q), root(R))
    B = np.block([[np.eye(n), plant.B @ Dc], [np.zeros((k, n)), Bc]]) @ noise
    C = weight @ np.block([[np.eye(n), np.zeros((n, k))], [Dc @ plant.C, Cc]])
    D = weight @ block_diag(np.zeros((n, n)), Dc) @ noise
    sizes = len(A), B.shape[1], len(C)
    return slycot.ab13dd("D", "I", "S", "D", *sizes, A, np.eye(len(A)), B, C, D, 1e-10)[0]


def slicot_least_gamma(plant, Q, R, start):
    """The least norm of the controllers that it gives; inf if it gives none at `start`."""
    import slycot

    A, B, C, D = generalised_plant(plant, Q, R)

    def norm(gamma):
        try:
            found = slycot.sb10dd(len(A), B.shape[1], len(C), plant.m, plant.p, gamma, A, B, C, D)
        except ArithmeticError:
            return np.inf
        return loop_norm(plant, Q, R, *found[1:5])

    low, high, best = 0.0, start, norm(start)
    while best < np.inf and high - low > 1e-5 * high:
        best = min(best, reached := norm(middle := (low + high) / 2))
        low, high = (low, middle) if reached < 1.00001 * middle else (middle, high)
    return best


class BoundProgram:
    """The least tr(P Qw), in Y = P^-1 and L = KY. It is compiled once for its sizes."""

    def __init__(self, Q, R):
        import cvxpy as cp

        n, m = len(Q), len(R)
        shapes = ((n, n + m), (n + m, n + m), (n, n), (n, n))
        self.parameters = fit, F, reach, noise = [cp.Parameter(shape) for shape in shapes]
        Y, W = (cp.Variable((n, n), symmetric=True) for _ in range(2))
        L, s, k = cp.Variable((m, n)), cp.Variable(nonneg=True), n + m
        moved, cost = cp.vstack([Y, -L]), block_diag(root(Q), root(R))
        inequality = cp.bmat(
            [
                [Y, (fit @ moved).T, (cost @ moved).T, (F @ moved).T],
                [fit @ moved, Y - s * reach, np.zeros((n, k)), np.zeros((n, k))],
                [cost @ moved, np.zeros((k, n)), np.eye(k), np.zeros((k, k))],
                [F @ moved, np.zeros((k, n)), np.zeros((k, k)), s * np.eye(k)],
            ]
        )
        constraints = [inequality >> 0, cp.bmat([[W, noise.T], [noise, Y]]) >> 0]
        self.problem = cp.Problem(cp.Minimize(cp.trace(W)), constraints)

    def bound(self, fit, gram, reach, noise):
        """inf if there is none."""
        F = root(np.linalg.inv(gram))
        balance = np.sqrt(np.linalg.norm(reach) ** 0.5 / np.linalg.norm(F))
        values = fit, F * balance, reach / balance**2, root(noise)
        for parameter, value in zip(self.parameters, values, strict=True):
            parameter.value = value
        return self.problem.solve("CLARABEL")


def regression(data):
    """[A B] with an intercept, ZZ' and the residuals' sum of squares."""
    rows = np.concatenate([data.x[:, :-1], data.u, data.x[:, 1:]], axis=2)
    rows = rows.reshape(-1, rows.shape[2])
    Z, after = np.hsplit(rows - rows.mean(axis=0), [data.n + data.m])
    fit = np.linalg.lstsq(Z, after)[0].T
    errors = after - Z @ fit.T
    return fit, Z.T @ Z, errors.T @ errors
