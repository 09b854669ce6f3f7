"""Other linear solvers on the same problems. Ordering, analysis and assembly are not timed."""

import jax
import jax.numpy as jnp
import numpy as np
import qdldl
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


def parts(covariance):
    """B without its empty columns and H without its zero edges, in percent to suit tolerances."""
    loadings, residual = np.asarray(covariance.loadings), np.asarray(covariance.residual.to_dense())
    return loadings[:, loadings.any(axis=0)] * 100, sp.csc_matrix(residual * 1e4)


def with_augmented_qdldl(covariances):
    """The first rows of [[H, B], [Bᵀ, -I]]⁻¹ (1, 0) are Σ⁻¹ 1. Each model has its own ordering."""
    n, systems = covariances[0].n_assets, []
    for loadings, residual in map(parts, covariances):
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
