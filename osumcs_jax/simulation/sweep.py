"""`sweep`: check the request, cut it into chunks, run them, and gather the results."""

from collections.abc import Iterable
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TextColumn

from osumcs_jax.estimation.validation import check_budget
from osumcs_jax.messages import printable
from osumcs_jax.runtime.devices import computing, resolve_devices, resolve_dtype, worker_threads
from osumcs_jax.runtime.memory import available_memory, require_memory
from osumcs_jax.settings import METHODS, Options, Settings, check_choice, check_count, split_budget
from osumcs_jax.simulation.execution import Task, as_executor, run_locally, run_remotely
from osumcs_jax.simulation.experiment import SWEEP_METHODS, Experiment
from osumcs_jax.simulation.fingerprint import describe_scenario, describe_sweep
from osumcs_jax.simulation.paper_scenarios import PaperGenerator, scenario
from osumcs_jax.simulation.runs import Runs
from osumcs_jax.simulation.scenarios import Replay, Scenario
from osumcs_jax.simulation.sweep_file import Record, join_records, open_checkpoint, save_chunk

# The least number of replications that are sent to a worker, and saved, together.
_TASK_SIZE = 4
# A CPU gains nothing from vmapping whole pools, which already fill its cache and vector units.
_ACCELERATOR_BATCH_BYTES, _MAX_BATCH = 2**30, 64
_WORKING_COLUMNS = 24


def sweep(
    scenarios: Scenario | str | Iterable[Scenario | str],
    methods: Iterable[str] = METHODS,
    budgets: Iterable[int] = (1000,),
    pilot_size: int = 500,
    replications: int = 50,
    seed: int = 0,
    *,
    target: str | None = None,
    criterion: Any = "A",
    waves: int = 1,
    options: Options | None = None,
    dtype: Any = "float64",
    device: Any = None,
    chunk_size: int | None = None,
    executor: Any = None,
    checkpoint: str | PathLike[str] | None = None,
    progress: bool | None = None,
) -> Runs:
    """Compare methods by Monte Carlo. A replication's result depends on the seed and its index alone.

    Args:
        scenarios: A `Scenario`, the name of one of the paper's, or a list of those.
        methods: Any of the four methods, and two yardsticks: "uniform_total" draws pilot_size + budget
            uniform labels, and "all_labels" labels every row.
        budgets: Expected labels after the pilot. `uniform` has no pilot.
        target: By default "population" for a scenario with true coefficients, otherwise "pool".
        criterion, waves, options: As in `estimate`. Only `efficient` has use for waves.
        dtype: "float64" or "float32".
        device: A device, a name such as "gpu" or "gpu:1", or a list. By default every local device.
        chunk_size: How many replications are vmapped together.
        executor: A `concurrent.futures` executor or a Dask client that runs the chunks.
        checkpoint: A folder for finished chunks. The same call resumes from it, and a call with more
            replications adds to it.
        progress: Whether to show a progress bar. By default, on a terminal or in a notebook.
    """
    chosen = [each if isinstance(each, Scenario) else scenario(each) for each in _listed(scenarios)]
    methods = tuple(_listed(methods))
    for method in methods:
        check_choice("method", method, SWEEP_METHODS)
    budgets = tuple(check_count("Each budget", budget) for budget in _listed(budgets))
    for argument, values in (
        ("scenarios", [each.name for each in chosen]),
        ("methods", methods),
        ("budgets", budgets),
    ):
        if not values or len(set(values)) < len(values):
            raise ValueError(f"{argument} must list one or more, each once, not {list(values)}.")
    needs_pilot = bool(set(methods) - {"uniform", "all_labels"})
    pilot_size = check_count("pilot_size", pilot_size) if needs_pilot else 0
    replications, seed = check_count("replications", replications), check_count("seed", seed, 0)
    waves, dtype = len(split_budget(min(budgets), waves)), resolve_dtype(dtype)
    remote = None if executor is None else as_executor(executor)
    devices = resolve_devices(device if remote is None else None)

    experiments, described, sizes, threads = [], {}, {}, worker_threads(devices)
    for each in chosen:
        settings = Settings(target=_target(each, target), criterion=criterion, options=options or Options())
        experiment = Experiment(each, methods, budgets, pilot_size, waves, seed, settings, dtype)
        columns, described[each.name] = _inspect(experiment, devices[0])
        sizes[experiment], room = _batch_size(
            experiment, columns, replications, chunk_size, devices[0], local=remote is None
        )
        experiments.append(experiment)
        threads = min(threads, room)
    recorded = describe_sweep(experiments[0], described)
    done = {} if checkpoint is None else open_checkpoint(Path(checkpoint), recorded)

    parts: dict[str, list[Record]] = {
        each.name: [done[each.name]] if each.name in done else [] for each in chosen
    }
    missing = {
        experiment: np.setdiff1d(
            np.arange(replications), done[name].replication if name in done else []
        ).tolist()
        for experiment, name in zip(experiments, parts, strict=True)
    }
    tasks = [
        task
        for experiment in experiments
        for task in _tasks(experiment, missing[experiment], sizes[experiment])
    ]
    with _progress_bar(progress) as bar:
        rows = {
            experiment: bar.add_task(
                printable(experiment.scenario.name),
                total=replications,
                completed=replications - len(missing[experiment]),
            )
            for experiment in experiments
        }

        def finish(task: Task, record: Record) -> None:
            if checkpoint is not None:
                save_chunk(Path(checkpoint), recorded, task.experiment.scenario.name, record)
            parts[task.experiment.scenario.name].append(record)
            bar.advance(rows[task.experiment], len(task.replications))

        if remote is not None:
            tasks = run_remotely(tasks, remote, device, finish)
        run_locally(tasks, devices, threads, finish)
    return Runs(recorded, {name: join_records(records, replications) for name, records in parts.items()})


def _listed(values: Any) -> list[Any]:
    return [values] if isinstance(values, str | Real) or not isinstance(values, Iterable) else list(values)


def _target(source: Scenario, target: str | None) -> str:
    if target == "population" and source.coef is None:
        remedy = (
            "Replays are scored against the pool" if isinstance(source.generate, Replay) else "Give it coef"
        )
        raise ValueError(
            f"target='population' needs true coefficients, which {source.name!r} lacks. {remedy}."
        )
    return target or ("pool" if source.coef is None else "population")


def _inspect(experiment: Experiment, device: Any) -> tuple[int, dict[str, Any]]:
    """Check an experiment against its first pool. Returns the number of coefficients and its description."""
    source = experiment.scenario
    check_budget("A budget", max(experiment.budgets), experiment.pilot_size, source.pool_size, 0)
    first = None
    if not isinstance(source.generate, PaperGenerator):
        columns = 1 if source.coef is None else len(source.coef)
        require_memory(
            16 * source.pool_size * columns,
            f"A pool of {source.pool_size:,} rows",
            "Use a smaller pool_size.",
        )
        with computing(experiment.dtype, device):
            first = experiment.pools([0], device)[0]
    columns = len(source.coef if first is None else first.names)
    check_budget("A budget", min(experiment.budgets), experiment.pilot_size, source.pool_size, columns)
    return columns, describe_scenario(experiment, first)


def _batch_size(
    experiment: Experiment,
    columns: int,
    replications: int,
    chunk_size: int | None,
    device: Any,
    *,
    local: bool,
) -> tuple[int, int]:
    """Replications to vmap together, and how many such batches fit in memory at once."""
    pool_size = experiment.scenario.pool_size
    each = pool_size * (2 * columns + _WORKING_COLUMNS) * experiment.dtype.itemsize
    results = 2 * replications * len(experiment.methods) * len(experiment.budgets) * (16 * columns + 10)
    require_memory(
        results, f"Keeping {replications:,} replications", "Use fewer replications, budgets or methods."
    )
    if chunk_size is None:
        chunk_size = (
            1 if device.platform == "cpu" else int(np.clip(_ACCELERATOR_BATCH_BYTES // each, 1, _MAX_BATCH))
        )
    size = min(check_count("chunk_size", chunk_size), replications)
    if local:
        work = f"A chunk of {size:,} pools of {pool_size:,} rows"
        require_memory(
            size * each, work, "Use a smaller pool_size or chunk_size, or dtype='float32'.", device
        )
    return size, max(1, available_memory() // (size * each))


def _tasks(experiment: Experiment, replications: list[int], batch_size: int) -> list[Task]:
    size = -(-_TASK_SIZE // batch_size) * batch_size
    return [
        Task(experiment, replications[start : start + size], batch_size)
        for start in range(0, len(replications), size)
    ]


def _progress_bar(show: bool | None) -> Progress:
    console = Console(stderr=True)
    show = console.is_terminal or console.is_jupyter if show is None else show
    columns = (
        TextColumn("{task.description}", markup=False),
        *Progress.get_default_columns()[1:],
        MofNCompleteColumn(),
    )
    return Progress(*columns, console=console, disable=not show, redirect_stdout=False, redirect_stderr=False)
