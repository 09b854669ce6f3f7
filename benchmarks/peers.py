"""Other solvers on the same problems. Ordering, pattern analysis and assembly are not timed."""

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import osqp
import piqp
import qdldl
import qpax
import scipy.sparse as sp
import sparsax
from jax.scipy.linalg import cho_solve
from scipy.sparse.linalg import splu
from timing import Entrant, compiled


def first(batch, count):
    return jax.tree.map(lambda leaf: leaf[:count], batch)


def members(batch, count):
    return [jax.tree.map(lambda leaf, k=k: leaf[k], batch) for k in range(count)]


def _triangle(batch):
    """The upper triangle's rows and columns, and each portfolio's values."""
    nodes = np.arange(batch.n_assets)
    rows, columns = np.concatenate([np.c_[nodes, nodes], batch.hierarchy.edges]).T.astype(np.int32)
    return rows, columns, np.hstack([batch.variances, batch.covariances])


def _compressed(rows, columns, values):
    """One matrix for the pattern, and the values in its order."""
    matrix = sp.csc_matrix((np.arange(len(rows)) + 1.0, (rows, columns)))
    values = np.ascontiguousarray(values[:, matrix.data.astype(int) - 1])
    matrix.data = values[0]
    return matrix, values


def _normalised(solutions):
    return solutions / solutions.sum(axis=-1, keepdims=True)


def with_qdldl(batch):
    matrix, values = _compressed(*_triangle(batch))
    solver, ones = qdldl.Solver(matrix, upper=True), np.ones(batch.n_assets)

    def run():
        solutions = np.empty((len(values), len(ones)))
        for solution, matrix.data in zip(solutions, values, strict=True):
            solver.update(matrix, upper=True)
            solution[:] = solver.solve(ones)
        return _normalised(solutions)

    return Entrant(run, len(values))


def with_superlu(batch):
    """Given the hierarchy's own elimination order, and told not to pivot."""
    (rows, columns, values), n = _triangle(batch), batch.n_assets
    both = np.r_[rows, columns[n:]], np.r_[columns, rows[n:]]
    matrix, values = _compressed(
        n - 1 - both[0], n - 1 - both[1], np.hstack([values, values[:, n:]])
    )
    options = {"permc_spec": "NATURAL", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}

    def run():
        solutions = np.empty((len(values), n))
        for solution, matrix.data in zip(solutions, values, strict=True):
            solution[::-1] = splu(matrix, **options).solve(np.ones(n))
        return _normalised(solutions)

    return Entrant(run, len(values))


def with_sparsax(batch, wrap=lambda weights: weights):
    rows, columns, _ = _triangle(batch)
    # It skips the factorisation of values that it has kept, which would not be a solve.
    sparsax.set_num_cache_size(1)

    def weights(batch):
        def solve(values):
            return sparsax.solve(rows, columns, values, jnp.ones(batch.n_assets))

        return _normalised(jax.vmap(solve)(jnp.hstack([batch.variances, batch.covariances])))

    on_cpu = jax.device_put(batch, jax.devices("cpu")[0])  # It has no other backend.
    return compiled(wrap(weights), on_cpu, count=len(batch.variances))


def dense_matrices(batch):
    return jax.jit(jax.vmap(lambda covariance: covariance.to_dense()))(batch)


def with_cholesky(batch):
    def solve(matrix):
        lower = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
        return _normalised(cho_solve((lower, True), jnp.ones(len(matrix), matrix.dtype)))

    matrices = dense_matrices(batch)
    return compiled(lambda m: jax.lax.map(solve, m, batch_size=8), matrices, count=len(matrices))


def _parts(covariance):
    """B without its empty columns and H without its zero edges, in percent to suit tolerances."""
    loadings, residual = np.asarray(covariance.loadings), np.asarray(covariance.residual.to_dense())
    return loadings[:, loadings.any(axis=0)] * 100, sp.csc_matrix(residual * 1e4)


def with_augmented_qdldl(covariances):
    """The first rows of [[H, B], [Bᵀ, -I]]⁻¹ (1, 0) are Σ⁻¹ 1. Each model has its own ordering."""
    n, systems = covariances[0].n_assets, []
    for loadings, residual in map(_parts, covariances):
        k = loadings.shape[1]
        upper = sp.triu(sp.bmat([[residual, loadings], [None, -sp.eye(k)]]), format="csc")
        systems.append((qdldl.Solver(upper, upper=True), upper, np.r_[np.ones(n), np.zeros(k)]))

    def run():
        solutions = np.empty((len(systems), n))
        for solution, (solver, upper, rhs) in zip(solutions, systems, strict=True):
            solver.update(upper, upper=True)
            solution[:] = solver.solve(rhs)[:n]
        return _normalised(solutions)

    return Entrant(run, len(systems))


def _factor_form(covariance, cap):
    """Minimise wᵀHw + yᵀy with y = Bᵀw, as P, A and b of the form Ax + s = b."""
    loadings, residual = _parts(covariance)
    n, k = loadings.shape
    p = sp.block_diag([residual, sp.eye(k)], format="csc")
    blocks = [
        [np.ones((1, n)), None],
        [loadings.T, -sp.eye(k)],
        [-sp.eye(n), None],
        [sp.eye(n), None],
    ]
    return p, sp.bmat(blocks), np.r_[1, np.zeros(k + n), np.full(n, cap)], k + 1


def with_piqp(covariances, cap):
    n, solvers = covariances[0].n_assets, []
    for covariance in covariances:
        p, a, b, equalities = _factor_form(covariance, cap)
        free = np.full(equalities - 1, np.inf)
        bounds = {"x_l": np.r_[np.zeros(n), -free], "x_u": np.r_[np.full(n, cap), free]}
        solvers.append(piqp.SparseSolver())
        solvers[-1].setup(p, np.zeros(p.shape[0]), a.tocsc()[:equalities], b[:equalities], **bounds)

    def solve(solver):
        solver.solve()
        return solver.result.x[:n]

    return Entrant(lambda: np.array([solve(solver) for solver in solvers]), len(solvers))


def with_osqp(covariances, cap):
    """From a cold start, since a warm one would begin at the answer."""
    n, solvers = covariances[0].n_assets, []
    settings = {"eps_abs": 1e-5, "eps_rel": 1e-5, "warm_starting": False, "verbose": False}
    for covariance in covariances:
        p, a, b, equalities = _factor_form(covariance, cap)
        rows = np.r_[:equalities, equalities + n : len(b)]
        limits = b[: equalities + n], b[rows]
        solvers.append(osqp.OSQP())
        solvers[-1].setup(p, np.zeros(p.shape[0]), a.tocsc()[rows], *limits, **settings)
    return Entrant(
        lambda: np.array([s.solve(raise_error=True).x[:n] for s in solvers]), len(solvers)
    )


def with_clarabel(covariances, cap):
    settings, n = clarabel.DefaultSettings(), covariances[0].n_assets
    settings.verbose, solvers = False, []
    for covariance in covariances:
        p, a, b, equalities = _factor_form(covariance, cap)
        cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(2 * n)]
        problem = sp.triu(p, format="csc"), np.zeros(p.shape[0]), a.tocsc(), b, cones
        solvers.append(clarabel.DefaultSolver(*problem, settings))
    return Entrant(lambda: np.array([solver.solve().x[:n] for solver in solvers]), len(solvers))


def with_moreau(covariances, cap):
    import moreau

    n, solvers = covariances[0].n_assets, []
    for covariance in covariances:
        p, a, b, equalities = _factor_form(covariance, cap)
        p, a = p.tocsr(), a.tocsr()
        cones = moreau.Cones(num_zero_cones=equalities, num_nonneg_cones=2 * n)
        pattern = p.indptr, p.indices, a.indptr, a.indices
        solver = moreau.CompiledSolver(
            *a.shape[::-1], *pattern, cones, moreau.Settings(solver="ipm")
        )
        solver.setup(p.data, a.data)
        solvers.append((solver, np.zeros((1, p.shape[0])), b[None]))
    return Entrant(lambda: np.array([s.solve(q, b).x[0, :n] for s, q, b in solvers]), len(solvers))


def qpax_weights(cap):
    """A function of a batch of factor models; qpax takes dense matrices only."""

    def solve(covariance):
        n = covariance.n_assets
        budget = jnp.ones((1, n)), jnp.ones(1)
        bounds = jnp.vstack([-jnp.eye(n), jnp.eye(n)]), jnp.repeat(jnp.array([0, cap]), n)
        matrix = covariance.to_dense() * 1e4
        return qpax.solve_qp_primal(matrix, jnp.zeros(n), *budget, *bounds, solver_tol=1e-8)

    return lambda batch: jax.lax.map(solve, batch)
