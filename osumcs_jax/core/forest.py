"""Evaluation of shallow regression trees as nested selects, with no gathers and no branches."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Forest(NamedTuple):
    """Full binary trees in heap order: node i has children 2i + 1 and 2i + 2.

    `feature` and `threshold` are (trees, 2^depth − 1), and `value` is (trees, 2^depth).
    """

    feature: Any
    threshold: Any
    value: Any


def predict_tree(tree: Forest, features: Array) -> Array:
    """One tree's predictions for float32 features of shape (columns, rows)."""
    splits = len(tree.feature)

    def descend(node: int) -> Array:
        if node >= splits:
            return tree.value[node - splits]
        column = lax.dynamic_index_in_dim(
            features, tree.feature[node], keepdims=False, allow_negative_indices=False
        )
        return jnp.where(column <= tree.threshold[node], descend(2 * node + 1), descend(2 * node + 2))

    return descend(0)


def predict_forest(forest: Forest, features: Array) -> Array:
    """The mean of the trees for features of shape (columns, rows), compared in float32 like scikit-learn."""
    features = features.astype(jnp.float32)
    start = jnp.zeros(features.shape[1:], forest.value.dtype)
    total, _ = lax.scan(lambda so_far, tree: (so_far + predict_tree(tree, features), None), start, forest)
    return total / len(forest.value)
