"""The pure kernels under your own jit, vmap and grad."""

import jax
import jax.numpy as jnp

from osumcs_jax import core

x_key, y_key, draw_key = jax.random.split(jax.random.key(0), 3)
X = jax.random.normal(x_key, (2000, 3))
y = jax.random.bernoulli(y_key, jax.nn.sigmoid(X @ jnp.array([1.0, -0.5, 0.0]))).astype(float)
probabilities = core.capped_probabilities(jnp.linalg.norm(X, axis=1), 400)


def draw_and_fit(key):
    return core.fit("binomial", X, y, jax.random.bernoulli(key, probabilities) / probabilities)


fits = jax.jit(jax.vmap(draw_and_fit))(jax.random.split(draw_key, 50))
print("converged:", (fits.status == core.Status.CONVERGED).sum(), "of 50")
print("mean estimate:", fits.coef.mean(0))

# How the first coefficient responds to each row's weight.
influence = jax.jit(jax.grad(lambda weights: core.fit("binomial", X, y, weights).coef[0]))(jnp.ones(len(y)))
print("most influential row:", jnp.abs(influence).argmax())
