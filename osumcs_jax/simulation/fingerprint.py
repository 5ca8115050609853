"""A sweep's settings as JSON, complete enough that equal settings mean equal results."""

import hashlib
import json
import re
from dataclasses import fields
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from osumcs_jax.core.families import Family
from osumcs_jax.runtime.compiling import kernel
from osumcs_jax.runtime.devices import computing
from osumcs_jax.simulation.experiment import Experiment, Pools

# Raise it when a change alters the numbers of a sweep, so that no checkpoint mixes two algorithms.
ALGORITHM = 1


def _digest(arrays: Any) -> str:
    """A hash of the leading digits, which are the same on every machine."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(arrays):
        digest.update(np.asarray(leaf, np.float32).tobytes())
    return digest.hexdigest()[:16]


@kernel
def _trial_values(family: Family, eta: Array) -> tuple[Array, Array]:
    return family.log_likelihood(eta, jnp.ones_like(eta)), family.mean(eta)


def _plain(value: Any) -> Any:
    if isinstance(value, Family):
        with computing():
            return [value.name, _digest(_trial_values(value, np.array([[-0.5, 0.25, 1.5]])))]
    if hasattr(value, "get_params") and not isinstance(value, type):
        return {type(value).__name__: value.get_params(deep=False)}
    if hasattr(value, "tolist"):
        return value.tolist()
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))


def describe_scenario(experiment: Experiment, first: Pools | None) -> dict[str, Any]:
    """A generator is known by the first pool that it makes; the paper's are known by name."""
    scenario = experiment.scenario
    data = repr(scenario.generate)
    if first is not None:
        data = _digest([first.batch.pool, first.batch.past, first.y, first.to_user])
    described = {
        name: getattr(scenario, name) for name in ("family", "coef", "pool_size", "surrogate_family")
    }
    return {**described, "target": experiment.settings.target, "data": data}


def describe_sweep(experiment: Experiment, scenarios: dict[str, Any]) -> dict[str, Any]:
    options = experiment.settings.options
    described = {
        "algorithm": ALGORITHM,
        **{name: getattr(experiment, name) for name in ("methods", "budgets", "pilot_size", "waves", "seed")},
        "dtype": experiment.dtype.name,
        "criterion": experiment.settings.criterion,
        "options": {field.name: getattr(options, field.name) for field in fields(options)},
        "scenarios": scenarios,
    }
    return json.loads(json.dumps(described, default=_plain), parse_constant=str)
