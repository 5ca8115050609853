"""`sweep`: check the request, run what is missing, and gather the results."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TextColumn

from osumcs_jax.common.messages import counted, listed, printable, quoted
from osumcs_jax.common.settings import METHODS, Options, Settings, check_choice, check_count
from osumcs_jax.inputs.problem import Placement
from osumcs_jax.methods.method import Method
from osumcs_jax.runtime.devices import host_device, resolve_devices, resolve_dtype
from osumcs_jax.runtime.shapes import small_sweep_shape
from osumcs_jax.scenarios.paper import scenario
from osumcs_jax.scenarios.scenario import Scenario
from osumcs_jax.sweeps.experiment import Comparison, listed_once
from osumcs_jax.sweeps.preparing import Machines, check_metrics, prepare
from osumcs_jax.sweeps.running.chunks import Task, capacities, cut_tasks
from osumcs_jax.sweeps.running.execution import as_executor, run_locally, run_remotely, survey_workers
from osumcs_jax.sweeps.runs import Runs
from osumcs_jax.sweeps.stopping import Stopping
from osumcs_jax.sweeps.storage.checkpoint import Checkpoint
from osumcs_jax.sweeps.storage.record import Record
from osumcs_jax.sweeps.tally import Tally


def sweep(
    scenarios: Scenario | str | Iterable[Scenario | str],
    methods: str | Method | Iterable[str | Method] = METHODS,
    budgets: Iterable[int] = (1000,),
    pilot_size: int = 500,
    replications: int | None = None,
    seed: int = 0,
    *,
    metrics: Mapping[str, Callable[[Any, Any], Any]] | None = None,
    precision: float | None = None,
    target: str | None = None,
    criterion: Any = "A",
    waves: int | Sequence[float] = 1,
    options: Options | None = None,
    dtype: Any = "float64",
    device: Any = None,
    chunk_size: int | None = None,
    executor: Any = None,
    checkpoint: str | PathLike[str] | None = None,
    rerun: str | Iterable[str] = (),
    progress: bool | None = None,
) -> Runs:
    """Compare methods by Monte Carlo. A replication's result depends on the seed and its index alone.

    Args:
        scenarios: A `Scenario`, the name of one of the paper's, or a list of those, as from `Scenario.grid`.
        methods: Any of the four methods, your own `Method`s, and two yardsticks: "uniform_total" draws
            pilot_size + budget uniform labels, and "all_labels" labels every row.
        budgets: Expected labels after the pilot. `uniform` has no pilot.
        replications: For each scenario, by default 50. With `precision` it is the most, by default 5,000.
        metrics: JAX functions by name. `metric(sample, estimate)` gives a number for each fit.
        precision: A scenario stops once each mean squared error has this relative Monte Carlo error.
        target: By default "population" for a scenario with true coefficients, otherwise "pool".
        criterion, waves, options: As in `estimate`. A `Method` may have its own. Waves matter only to
            a method that learns from its labels and keeps them all, such as `efficient`.
        dtype: "float64", or "float32", which halves the memory and needs no 64-bit types on the device.
        device: A device, a name such as "gpu" or "gpu:1", or a list. By default every local device.
        chunk_size: How many replications share each compiled call.
        executor: A `concurrent.futures` executor or a Dask client that runs the chunks.
        checkpoint: A folder for finished chunks. A call runs only the scenarios, methods, budgets and
            replications that the folder lacks.
        rerun: Methods and metrics, by name, to replace in the checkpoint if they have changed.
        progress: Whether to show a progress bar. By default, on a terminal or in a notebook.

    An error or an interrupt that stops a sweep midway has the finished replications as `runs`.
    """
    chosen = listed_once("scenarios", scenarios, lambda each: getattr(each, "name", each))
    chosen = [each if isinstance(each, Scenario) else scenario(each) for each in chosen]
    comparison = Comparison.of(
        methods, budgets, pilot_size, waves, target, Settings(criterion=criterion, options=options)
    )._replace(metrics=check_metrics(metrics, chosen))
    stopping, seed = Stopping.of(replications, precision), check_count("seed", seed, 0)
    rerun = [rerun] if isinstance(rerun, str) else list(rerun)
    for name in rerun:
        check_choice(
            "name in rerun", name, [*(recipe.name for recipe in comparison.recipes), *(metrics or ())]
        )
    folder = None if checkpoint is None else Checkpoint(Path(checkpoint))
    remote = None if executor is None else as_executor(executor)
    # The caller of an executor keeps off the accelerators, whose memory is for its workers.
    devices = resolve_devices(device if remote is None else host_device())
    workers = [capacities(devices)] if remote is None else survey_workers(remote, device)
    machines = Machines(devices, workers, remote is None, chunk_size)
    placement = Placement(resolve_dtype(dtype), share=small_sweep_shape)

    prepared, settings = prepare(
        chosen, comparison, stopping.most, seed, placement, machines, folder.settings if folder else {}
    )
    if folder:
        folder.admit(settings, rerun)
    stored = folder.read()[1] if folder else {}
    tallies = {name: Tally(each, settings, stopping, stored.get(name, [])) for name, each in prepared.items()}

    def gathered() -> Runs:
        return Runs(settings, {name: record for name, each in tallies.items() if (record := each.record())})

    try:
        with _progress_bar(progress) as bar:
            _run_all(tallies, machines, remote, device, folder, bar)
    except (Exception, KeyboardInterrupt) as error:
        error.runs = runs = gathered()  # type: ignore[union-attr]
        count = sum(len(record.replication) for record in runs.records.values())
        error.add_note(f"This exception's `runs` holds the {counted(count, 'replication')} that finished.")
        raise
    if short := [quoted(name) for name, each in tallies.items() if not each.is_precise]:
        warnings.warn(
            f"After {counted(stopping.most, 'replication')}, a precision of {precision:g} was not reached in "
            f"{listed(short)}. Allow more replications, or look for outliers and failed fits.",
            stacklevel=2,
        )
    return gathered()


def _run_all(
    tallies: dict[str, Tally],
    machines: Machines,
    remote: Any,
    device: Any,
    folder: Checkpoint | None,
    bar: Progress,
) -> None:
    """In rounds, each up to the scenarios' next look at their precision. Without a precision there is one."""
    rows = {name: bar.add_task(printable(name)) for name in tallies}

    def show(name: str) -> None:
        bar.update(rows[name], total=tallies[name].goal, completed=tallies[name].finished)

    def finish(task: Task, record: Record) -> None:
        name = task.experiment.scenario.name
        block = tallies[name].add(task, record)
        if folder:
            folder.save(name, block)
        show(name)

    while True:
        tasks = cut_tasks([task for each in tallies.values() for task in each.work()], machines.workers)
        for name in tallies:
            show(name)
        if not tasks:
            return
        if remote is not None:
            tasks = run_remotely(tasks, remote, device, finish)
            remote = None if tasks else remote  # It broke.
        run_locally(tasks, machines.devices, finish)


def _progress_bar(show: bool | None) -> Progress:
    console = Console(stderr=True)
    show = console.is_terminal or console.is_jupyter if show is None else show
    columns = (
        TextColumn("{task.description}", markup=False),
        *Progress.get_default_columns()[1:],
        MofNCompleteColumn(),
    )
    return Progress(*columns, console=console, disable=not show, redirect_stdout=False, redirect_stderr=show)
