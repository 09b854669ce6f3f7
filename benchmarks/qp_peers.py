"""Other QP solvers, on the sparse factor form. Their set-up is not timed."""

from typing import NamedTuple

import clarabel
import daqp
import jax
import jax.numpy as jnp
import numpy as np
import osqp
import piqp
import qpax
import scipy.sparse as sp
from peers import parts
from timing import Entrant

DAQP_EQUALITY = 5


class Form(NamedTuple):
    """Minimise xᵀ p x, with a x = b, g x ≤ h and bounds. The first ``n`` variables are weights."""

    n: int
    p: sp.csc_matrix
    a: sp.csc_matrix
    b: np.ndarray
    g: sp.csc_matrix
    h: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def factor_form(covariance, lower, upper, previous=None, max_turnover=None, max_gross=None):
    """Variables: w, the exposures Bᵀw, and for each limit on a distance only one side of it."""
    loadings, residual = parts(covariance)
    n, k = loadings.shape
    limits = [(0 * loadings[:, 0], max_gross), (previous, max_turnover)]
    limits = [(anchor, most) for anchor, most in limits if most is not None]
    extra, ones = n * len(limits), np.ones((1, n))
    pick = sp.eye(n + k + extra, format="csr")
    w, g, h = pick[:n], [pick[:0]], []
    for j, (anchor, most) in enumerate(limits):
        below = pick[n + k + j * n :][:n]
        g += [-w - below, sp.csr_matrix(ones @ below)]
        h += [*-anchor, (most - 1 + anchor.sum()) / 2]
    return Form(
        n,
        sp.block_diag([residual, sp.eye(k), sp.csc_matrix((extra, extra))], format="csc"),
        sp.csc_matrix(np.vstack([ones @ w, loadings.T @ w - pick[n : n + k]])),
        np.r_[1, np.zeros(k)],
        sp.vstack(g, format="csc"),
        np.array(h),
        np.r_[np.zeros(n) + lower, np.full(k, -np.inf), np.zeros(extra)],
        np.r_[np.zeros(n) + upper, np.full(k + extra, np.inf)],
    )


def _each(solve, solvers, n):
    return Entrant(lambda: np.array([solve(solver)[:n] for solver in solvers]), len(solvers))


def with_piqp(forms, gains=None):
    """With ``gains`` it minimises ½ wᵀ Σ w - gainsᵀ w. The forms' variances are in percent²."""
    solvers = [piqp.SparseSolver() for _ in forms]
    for solver, f in zip(solvers, forms, strict=True):
        rows = {"G": f.g, "h_u": f.h} if len(f.h) else {}
        linear, unit = np.zeros(len(f.lower)), 1.0
        if gains is not None:
            linear[: f.n], unit = -1e4 * gains, f.p.diagonal()[: f.n].mean()
        solver.setup(f.p / unit, linear / unit, f.a, f.b, x_l=f.lower, x_u=f.upper, **rows)

    def solve(solver):
        solver.solve()
        return solver.result.x

    return _each(solve, solvers, forms[0].n)


def with_osqp(forms):
    """From a cold start, since a warm one would begin at the answer."""
    solvers = [osqp.OSQP() for _ in forms]
    settings = {"eps_abs": 1e-5, "eps_rel": 1e-5, "warm_starting": False, "verbose": False}
    for solver, f in zip(solvers, forms, strict=True):
        bounded = np.isfinite(f.lower)
        rows = sp.vstack([f.a, f.g, sp.eye(len(bounded), format="csr")[bounded]], format="csc")
        lower = np.r_[f.b, np.full(len(f.h), -np.inf), f.lower[bounded]]
        upper = np.r_[f.b, f.h, f.upper[bounded]]
        solver.setup(f.p, np.zeros(len(bounded)), rows, lower, upper, max_iter=10**5, **settings)
    return _each(lambda solver: solver.solve(raise_error=True).x, solvers, forms[0].n)


def _conic(f):
    """A and b of the form A x + s = b, where s is 0 on the first rows, and then not negative."""
    eye = sp.eye(len(f.lower), format="csr")
    low, high = np.isfinite(f.lower), np.isfinite(f.upper)
    rows = sp.vstack([f.a, f.g, -eye[low], eye[high]], format="csc")
    return rows, np.r_[f.b, f.h, -f.lower[low], f.upper[high]]


def with_clarabel(forms):
    settings, solvers = clarabel.DefaultSettings(), []
    settings.verbose = False
    for f in forms:
        a, b = _conic(f)
        cones = [clarabel.ZeroConeT(len(f.b)), clarabel.NonnegativeConeT(len(b) - len(f.b))]
        problem = sp.triu(f.p, format="csc"), np.zeros(len(f.lower)), a, b, cones
        solvers.append(clarabel.DefaultSolver(*problem, settings))
    return _each(lambda solver: solver.solve().x, solvers, forms[0].n)


def with_moreau(forms):
    import moreau

    solvers = []
    for f in forms:
        a, b = _conic(f)
        p, a = f.p.tocsr(), a.tocsr()
        cones = moreau.Cones(num_zero_cones=len(f.b), num_nonneg_cones=len(b) - len(f.b))
        pattern = p.indptr, p.indices, a.indptr, a.indices
        solver = moreau.CompiledSolver(
            *a.shape[::-1], *pattern, cones, moreau.Settings(solver="ipm")
        )
        solver.setup(p.data, a.data)
        solvers.append((solver, np.zeros((1, p.shape[0])), b[None]))
    return _each(lambda job: job[0].solve(*job[1:]).x[0], solvers, forms[0].n)


def with_daqp(matrices):
    """Long-only. Its set-up is timed, since that is where it factorises the matrix."""
    n = matrices.shape[1]
    zeros, budget = np.zeros(n), np.ones((1, n))
    limits = np.r_[np.full(n, 1e30), 1], np.r_[zeros, 1]
    senses = np.r_[np.zeros(n), DAQP_EQUALITY].astype(np.intc)
    scaled = matrices / np.trace(matrices, axis1=1, axis2=2)[:, None, None] * n
    return Entrant(
        lambda: np.array([daqp.solve(m, zeros, budget, *limits, senses)[0] for m in scaled]),
        len(matrices),
    )


def fastest(forms):
    return {"PIQP": with_piqp(forms), "OSQP": with_osqp(forms), "Clarabel": with_clarabel(forms)}


def qpax_weights(cap):
    """A function of a batch of factor models; qpax takes dense matrices only."""

    def solve(covariance):
        n = covariance.n_assets
        budget = jnp.ones((1, n)), jnp.ones(1)
        bounds = jnp.vstack([-jnp.eye(n), jnp.eye(n)]), jnp.repeat(jnp.array([0, cap]), n)
        matrix = covariance.to_dense() * 1e4
        return qpax.solve_qp_primal(matrix, jnp.zeros(n), *budget, *bounds, solver_tol=1e-8)

    return lambda batch: jax.lax.map(solve, batch)
