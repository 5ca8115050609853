"""The 13 scenarios of Shen & Ning, drawn on the device.

There is no intercept. In the surrogate, η is one vector for each data set and ζ one number for each row.
The second argument of N(·, ·) is a variance, and t is multivariate, with one chi-square for each row.
Both precisions see the same data, rounded at the end.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osumcs_jax.core.blocks import Pool, map_blocks
from osumcs_jax.core.linalg import matmul
from osumcs_jax.runtime.compiling import kernel
from osumcs_jax.runtime.devices import computing
from osumcs_jax.runtime.shapes import BLOCK, pool_blocks
from osumcs_jax.settings import check_choice
from osumcs_jax.simulation.random import (
    as_key,
    key_data,
    long_words,
    normal_cdf,
    normal_pairs,
    poisson_quantile,
    uniform,
)
from osumcs_jax.simulation.scenarios import Scenario

_COVARIATES = {
    "logistic": ("mzNormal", "nzNormal", "unNormal", "mixNormal", "T3", "Exp"),
    "linear": ("GA", "T3", "T1"),
    "poisson": ("mzNormal", "nzNormal", "Uniform", "T3"),
}
SCENARIOS = tuple(f"{model}/{name}" for model, names in _COVARIATES.items() for name in names)
_COEFFICIENTS = {"logistic": (10, 0.5), "linear": (30, 0.5), "poisson": (10, 0.1)}
# Normal draws for each row beside x: the outcome's, ζ and ε, then those that shape x.
_NOISE, _SHAPING = 3, {"T3": 3, "T1": 1, "mixNormal": 1}


@dataclass(frozen=True)
class PaperGenerator:
    model: str
    covariates: str

    @property
    def coef(self) -> np.ndarray:
        return np.full(*_COEFFICIENTS[self.model])

    def __call__(self, random: np.random.Generator, size: int) -> tuple[np.ndarray, ...]:
        with computing():
            pool, y = jax.device_get(self.on_device(key_data(random)[None], size))
        X = pool.x[0].transpose(0, 2, 1).reshape(-1, len(self.coef))
        return X[:size], y.reshape(-1)[:size].copy(), pool.helpers.reshape(-1)[:size].copy()

    def on_device(self, keys: np.ndarray, size: int) -> tuple[Pool, Array]:
        """A batch of pools and their outcomes."""
        dtype = jnp.result_type(float)
        with jax.enable_x64(True):
            return _generate((self, pool_blocks(size), dtype), keys, size=size)

    def shape_covariates(self, base: Array, shaping: Array) -> Array:
        """x from independent draws of shape (p, rows): uniforms for Exp and Uniform, else normals."""
        index = np.arange(len(base))
        if self.covariates == "Exp":
            return -jnp.log(base) / 2
        if self.covariates == "Uniform":
            return (2 * base - 1) * np.where(index < len(base) / 2, 1.0, 0.5)[:, None]
        distance = np.abs(index - index[:, None])
        cov = 2 * 0.5**distance if self.model == "linear" else 0.5 ** (distance > 0)
        x = matmul(jnp.asarray(np.linalg.cholesky(cov)), base.astype(float))
        if self.covariates in ("T1", "T3"):
            chi_square = sum(row * row for row in shaping) / len(shaping)
            return x * (lax.rsqrt(chi_square) / (1 if self.model == "linear" else 10))
        if self.covariates == "unNormal":
            return x / (1.0 + index[:, None])
        if self.covariates == "mixNormal":
            return x + jnp.where(shaping[0] > 0, 0.5, -0.5)
        return x + {"mzNormal": 0.0, "nzNormal": 0.5, "GA": 1.0}[self.covariates]

    def outcomes(self, x: Array, noise: Array, direction: Array) -> tuple[Array, Array]:
        """y and s. `direction` is the standard normal vector behind the surrogate's η."""
        eta = matmul(jnp.asarray(self.coef, x.dtype), x)
        own, zeta, error = noise
        if self.model == "logistic":
            y = (normal_cdf(own) < jax.nn.sigmoid(eta)).astype(x.dtype)
            return y, y * (5 + 0.2 * zeta) + 5 * eta + matmul(0.5 * direction, x) + 0.5 * error
        if self.model == "linear":
            y = eta + 3 * own
            return y, 10 * y + matmul(2 + direction, x) + error
        y = poisson_quantile(own, jnp.exp(eta))
        return y, 5 * y + (5 + 0.3 * zeta) * eta + error


@kernel
def _generate(static: tuple[PaperGenerator, int, Any], key: Any, size: Array) -> tuple[Pool, Array]:
    source, blocks, dtype = static
    columns = len(source.coef)
    base_key, noise_key, direction_key = jax.random.split(as_key(key), 3)
    direction = jax.random.normal(direction_key, (columns,), jnp.float32).astype(float)
    flat = source.covariates in ("Exp", "Uniform")
    shape = (blocks, columns, BLOCK)
    base = uniform(base_key, shape) if flat else long_words(base_key, (blocks, columns // 2, BLOCK))
    noises = _NOISE + _SHAPING.get(source.covariates, 0)

    def of_block(block_base: Array, words: Array) -> tuple[Array, ...]:
        noise = normal_pairs(words).reshape(-1, BLOCK)[:noises].astype(float)
        block_base = block_base if flat else normal_pairs(block_base).reshape(shape[1:])
        x = source.shape_covariates(block_base, noise[_NOISE:])
        return tuple(part.astype(dtype) for part in (x, *source.outcomes(x, noise[:_NOISE], direction)))

    x, y, s = map_blocks(of_block, base, long_words(noise_key, (blocks, -(-noises // 2), BLOCK)))
    return Pool(x, s[:, None], None, jnp.arange(blocks * BLOCK).reshape(blocks, BLOCK) < size), y


def scenario(name: str, pool_size: int = 100_000) -> Scenario:
    """One of the paper's scenarios, such as "logistic/mzNormal", "linear/GA" or "poisson/T3"."""
    check_choice("scenario", name, SCENARIOS)
    source = PaperGenerator(*name.split("/"))
    return Scenario(name, source, source.model, source.coef, pool_size=pool_size, surrogate_family="gaussian")
