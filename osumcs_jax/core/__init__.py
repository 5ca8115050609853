"""Pure JAX kernels: fixed shapes, the caller's dtype, and a status for each fit instead of an exception.

Only the names below are public.
"""

from osumcs_jax.core.estimators import Estimate
from osumcs_jax.core.families import Family
from osumcs_jax.core.kernels import fit, fit_augmented, fit_imputed
from osumcs_jax.core.probabilities import capped_probabilities
from osumcs_jax.core.scores import design_score
from osumcs_jax.core.status import Status

__all__ = [
    "Estimate",
    "Family",
    "Status",
    "capped_probabilities",
    "design_score",
    "fit",
    "fit_augmented",
    "fit_imputed",
]
