"""Each method as a design and an estimator, written once for studies and sweeps."""

from collections.abc import Callable
from typing import Any, NamedTuple

from osumcs_jax.core.estimators import Estimate
from osumcs_jax.methods import efficient, paper
from osumcs_jax.methods.batch import Batch, Design, Labelled


class Method(NamedTuple):
    """`estimate` takes weights shaped (replications, budgets, rows), and a start for Newton or None."""

    design: Callable[[Batch, Any], Design]
    estimate: Callable[[Batch, Labelled, Any], Estimate]
    needs_pilot: bool
    keeps_pilot: bool  # Whether the pilot's labels enter the estimate.


BY_NAME = {
    "uniform": Method(paper.uniform_design, paper.weighted, needs_pilot=False, keeps_pilot=True),
    "osumc": Method(paper.osumc_design, paper.weighted, needs_pilot=True, keeps_pilot=False),
    "osumcs": Method(paper.osumcs_design, paper.augmented, needs_pilot=True, keeps_pilot=False),
    "efficient": Method(efficient.efficient_design, efficient.imputed, needs_pilot=True, keeps_pilot=True),
}
