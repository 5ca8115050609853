"""Symmetric matrices in plain `jax.numpy`. Batched LAPACK calls can deadlock on CPU, so none is made."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from osumcs_jax.numerics.launches import few_launches

# Above this size, matrix products on halves beat one rank-one update per column.
_ELIMINATION_SIZE = 96
_UNROLLED_SUM = 32


class Inverse(NamedTuple):
    """A generalised inverse, `root.T @ root`, that ignores each column not `kept`."""

    root: Array
    kept: Array

    @property
    def matrix(self) -> Array:
        return matmul(self.root.T, self.root)

    @property
    def diagonal(self) -> Array:
        return (self.root**2).sum(0)

    def times(self, right: Array) -> Array:
        return matmul(self.root.T, matmul(self.root, right))

    def sandwich(self, meat: Array) -> Array:
        """H⁻¹ · meat · H⁻¹."""
        product = self.times(self.times(meat).T)
        return (product + product.T) / 2


def matmul(left: Array, right: Array) -> Array:
    """A product at full precision: accelerators otherwise round float32 inputs to about three digits."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def ratio(top: Array | float, bottom: Array) -> Array:
    """top/bottom where bottom is positive, and else zero, with finite gradients either way."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1.0), 0.0)


def safe_sqrt(values: Array) -> Array:
    """The root of positive values, zero for others and NaN for NaN, with no infinite gradient at zero."""
    return jnp.where(values <= 0, 0.0, jnp.sqrt(jnp.where(values <= 0, 1.0, values)))


def row_sums(x: Array, weight: Array) -> Array:
    """Σ weight · x over the columns of x, which has shape (p, n).

    Under `vmap`, XLA would swap the factors and then copy all of x on every call; the barrier stops that.
    """
    return lax.optimization_barrier(matmul(x, weight))


def column_sums(values: Array) -> Array:
    """The sum of (p, n) over p. XLA's CPU reduction over a leading axis is several times slower."""
    return matmul(jnp.ones(len(values), values.dtype), values)


def squared_norms(values: Array) -> Array:
    """The squared length of each column of (p, n)."""
    return sum_leading(values**2) if len(values) <= _UNROLLED_SUM else column_sums(values**2)


def sum_leading(values: Array) -> Array:
    """The sum over a short leading axis, which XLA's own CPU reduction is slow at."""
    return sum(values[1:], values[0])


def gram(x: Array, weight: Array | float) -> Array:
    """Σ weight · x xᵀ over the columns of x, which has shape (p, n).

    Without the barrier, XLA may compute the weights again for each row of x.
    """
    return matmul(lax.optimization_barrier(x * lax.optimization_barrier(weight)), x.T)


def invert(matrix: Array, tolerance: float | None = None) -> Inverse:
    """Invert by Cholesky elimination, whatever the units of the columns.

    A column is dropped when those before it explain all but `tolerance` of it. A negative pivot counts
    by its size, so a Newton step goes uphill even where a log-likelihood is not concave.
    """
    if tolerance is None:
        tolerance = float(jnp.finfo(matrix.dtype).eps) ** 0.75
    diagonal = jnp.abs(jnp.diagonal(matrix))
    scale = lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1.0))
    root = _inverse_root(matrix * scale * scale[:, None], tolerance)
    return Inverse(root * scale, jnp.diagonal(root) > 0)


def _inverse_root(matrix: Array, tolerance: float) -> Array:
    size = len(matrix)
    if size > _ELIMINATION_SIZE:
        half = size // 2
        first = _inverse_root(matrix[:half, :half], tolerance)
        link = matmul(matrix[half:, :half], first.T)
        second = _inverse_root(matrix[half:, half:] - matmul(link, link.T), tolerance)
        corner = -matmul(second, matmul(link, first))
        return jnp.block([[first, jnp.zeros_like(corner.T)], [corner, second]])

    index = jnp.arange(size)

    # In place: left of the diagonal stands the inverse factor, right of it what remains to be factorised.
    # Rows are scaled by their pivots only at the end, which saves each step an operation.
    def eliminate(column: Array | int, work: Array) -> Array:
        row = work[column]
        pivot = jnp.where(jnp.abs(row[column]) > tolerance, jnp.abs(row[column]), jnp.inf)
        below = (
            jnp.where(index == column, 0.0, work)
            - row[:, None] * jnp.where(index == column, 1.0, row) / pivot
        )
        return jnp.where(index[:, None] > column, below, work)

    if few_launches():
        for column in range(size - 1):  # The barrier keeps XLA from computing a step again in later ones.
            matrix = lax.optimization_barrier(eliminate(column, matrix))
    else:
        matrix = lax.fori_loop(0, size - 1, eliminate, matrix)
    pivots = jnp.abs(jnp.diagonal(matrix))
    scale = jnp.where(pivots > tolerance, lax.rsqrt(jnp.where(pivots > tolerance, pivots, 1.0)), 0.0)
    return jnp.where(index[:, None] == index, 1.0, jnp.tril(matrix)) * scale[:, None]
