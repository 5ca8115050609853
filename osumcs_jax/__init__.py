"""Choose which rows to label, and estimate a GLM from few labels and a cheap surrogate."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from osumcs_jax.core.families import Family as Family
    from osumcs_jax.core.families import negative_binomial as negative_binomial
    from osumcs_jax.datasets import load_nhanes as load_nhanes
    from osumcs_jax.estimation.estimation import LabelError as LabelError
    from osumcs_jax.estimation.estimation import estimate as estimate
    from osumcs_jax.estimation.estimation import estimate_from_sample as estimate_from_sample
    from osumcs_jax.estimation.glm import fit_glm as fit_glm
    from osumcs_jax.estimation.glm import fit_glm_batch as fit_glm_batch
    from osumcs_jax.estimation.results import Result as Result
    from osumcs_jax.labelling.labelled_table import estimate_from_table as estimate_from_table
    from osumcs_jax.labelling.study import Study as Study
    from osumcs_jax.labelling.table_questions import accuracy_from_table as accuracy_from_table
    from osumcs_jax.labelling.table_questions import mean_from_table as mean_from_table
    from osumcs_jax.methods.method import Method as Method
    from osumcs_jax.settings import History as History
    from osumcs_jax.settings import Options as Options
    from osumcs_jax.simulation.paper_scenarios import scenario as scenario
    from osumcs_jax.simulation.runs import Runs as Runs
    from osumcs_jax.simulation.scenarios import Scenario as Scenario
    from osumcs_jax.simulation.sweep import sweep as sweep

# Names load on first use, so that commands with nothing to compute never wait for JAX.
_MODULES = {
    "Family": "core.families",
    "History": "settings",
    "LabelError": "estimation.estimation",
    "Method": "methods.method",
    "Options": "settings",
    "Result": "estimation.results",
    "Runs": "simulation.runs",
    "Scenario": "simulation.scenarios",
    "Study": "labelling.study",
    "accuracy_from_table": "labelling.table_questions",
    "estimate": "estimation.estimation",
    "estimate_from_sample": "estimation.estimation",
    "estimate_from_table": "labelling.labelled_table",
    "fit_glm": "estimation.glm",
    "fit_glm_batch": "estimation.glm",
    "load_nhanes": "datasets",
    "mean_from_table": "labelling.table_questions",
    "negative_binomial": "core.families",
    "scenario": "simulation.paper_scenarios",
    "sweep": "simulation.sweep",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name == "core":
        return import_module("osumcs_jax.core")
    if name == "__version__":
        return import_module("importlib.metadata").version("osumcs-jax")
    if name not in _MODULES:
        raise AttributeError(f"module 'osumcs_jax' has no attribute {name!r}")
    from osumcs_jax.runtime.garbage import collecting_seldom
    from osumcs_jax.runtime.waiting import waiting

    with waiting("Loading", vague=True), collecting_seldom():
        return getattr(import_module(f"osumcs_jax.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "core"]
