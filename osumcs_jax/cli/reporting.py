"""The commands that only read a study: status, plan and fit."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from osumcs_jax.cli.arguments import Json, Level, Overwrite, StudyFile
from osumcs_jax.cli.destinations import check_outputs, write_figure, write_report
from osumcs_jax.cli.output import as_json, say, tell
from osumcs_jax.messages import counted, listed, printable

if TYPE_CHECKING:
    from osumcs_jax.estimation.results import Result
    from osumcs_jax.labelling.plan import Plan


Report = Annotated[
    Path | None, Option(metavar="FILE", help="Also write the table: .csv, .tsv, .xlsx, .parquet or .json.")
]


def status(
    path: StudyFile,
    json: Json = False,
    ledger: Annotated[
        Path | None, Option(metavar="FILE", help="Write every label ever recorded, with corrections.")
    ] = None,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Plot the design: .png, .pdf or .svg.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Show what has been drawn and labelled."""
    from osumcs_jax.labelling import reports, study_file
    from osumcs_jax.labelling.ledger import count_corrections
    from osumcs_jax.tables import write_table

    check_outputs(path, overwrite, plot=plot, table=ledger)
    contents = study_file.load(path)
    pool, progress = contents.pool, contents.progress()
    facts = {
        "formula": pool.formula,
        **{name: contents.settings[name] for name in ("family", "method", "target", "seed")},
        "surrogates": pool.names("surrogate"),
        "rows": len(pool.ids),
        "dropped": pool.dropped,
        "corrections": count_corrections(contents.entries),
    }
    if ledger:
        write_table(reports.ledger(contents), ledger, overwrite=overwrite)
    if plot:
        from osumcs_jax.plots.study import design_figure

        write_figure(design_figure(contents), plot, overwrite)
    if json:
        say(as_json(facts | progress.sum().to_dict() | {"waves": progress.reset_index().to_dict("records")}))
        return
    for name, value in facts.items():
        if value or name == "seed":
            say(f"{name:<12}{printable(listed(value) if isinstance(value, list) else value)}")
    if not progress.empty:
        table = progress.rename(index={0: "in hand", 1: "1 (pilot)"})
        table.loc["total"] = progress.sum()
        say(f"\n{table.reset_index().to_string(index=False)}")
    if waiting := progress["waiting"].sum():
        say(f"\nNext: record the {counted(waiting, 'waiting row')}. `osumcs draw` gives their sheet again.")
    else:
        say("\nNext: plan, draw or fit." if contents.waves else "\nNext: draw the pilot.")


def _needed_text(plan: "Plan") -> str:
    def budget(needed: int | None) -> str:
        if needed is None:
            return "more labels than the pool has"
        return counted(needed, "more label") if needed else "no more labels"

    return (
        f"A width of {plan.width:g} for every term above needs {budget(plan.needed)}; "
        f"uniform sampling needs {budget(plan.needed_uniform)}."
    )


def plan(
    path: StudyFile,
    budget: Annotated[
        list[int] | None, Option(help="A number of further labels to forecast. Repeatable.")
    ] = None,
    width: Annotated[
        float | None, Option(help="Find the budget for intervals this wide, end to end.")
    ] = None,
    term: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Only this term. Repeatable. By default, all but the intercept."),
    ] = None,
    level: Level = 0.95,
    json: Json = False,
    out: Report = None,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Plot the budget curve: .png, .pdf or .svg.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Forecast interval widths by budget, beside uniform sampling."""
    from osumcs_jax.labelling.study import Study

    check_outputs(path, overwrite, plot=plot, report=out)
    forecast = Study.load(path).plan(budget or None, width=width, terms=term, level=level)
    table = forecast.to_frame()
    document = {
        name: getattr(forecast, name) for name in ("labels", "level", "width", "needed", "needed_uniform")
    }
    document["forecast"] = table.to_dict("records")
    if out:
        write_report(table, document, out, overwrite)
    if plot:
        from osumcs_jax.plots.study import plot_budget

        write_figure(plot_budget(forecast), plot, overwrite)
    if json:
        say(as_json(document))
        return
    cells = forecast.widths.map("{:.3g}".format) + forecast.uniform_widths.map(" ({:.3g})".format)
    say(f"Expected width of {100 * level:g}% intervals, with {forecast.labels:,} labels so far.")
    say("In brackets: uniform sampling with the same total.\n")
    say(cells.T.rename(index=printable).rename_axis(index=None, columns="further labels").to_string())
    if width is not None:
        say(f"\n{_needed_text(forecast)}")


def _fit_document(result: "Result", level: float, ratios: bool) -> dict[str, Any]:
    def by_term(values: Any) -> dict[str, Any]:
        return dict(zip(result.names, values.tolist(), strict=True))

    document = {
        "coef": by_term(result.coef),
        "se": by_term(result.se),
        "conf_int": by_term(result.conf_int(level)),
        "level": level,
        "cov": result.cov.tolist(),
        "converged": bool(result.converged),
        "status": result.status,
        "notes": result.notes,
        "labels": int(result.labels),
        "method": result.method,
        "family": result.family.name,
        "target": result.target,
    }
    if ratios:
        document["ratios"] = result.to_frame(level, ratios=True).iloc[:, -3:].to_dict("index")
    return document


def fit(
    path: StudyFile,
    level: Level = 0.95,
    ratios: Annotated[bool, Option("--ratios", help="Give odds ratios or rate ratios.")] = False,
    adjust_missing: Annotated[
        bool,
        Option("--adjust-missing", help="Reweight for drawn rows without a label, as missing at random."),
    ] = False,
    json: Json = False,
    out: Report = None,
    export: Annotated[
        Path | None, Option(metavar="FILE", help="Write the rows and weights, for R's survey or statsmodels.")
    ] = None,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Plot the coefficients: .png, .pdf or .svg.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Estimate the coefficients from the labels so far."""
    from osumcs_jax.labelling.study import Study
    from osumcs_jax.tables import write_table

    check_outputs(path, overwrite, plot=plot, table=export, report=out)
    study = Study.load(path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # they are the result's notes, which are printed below
        result = study.fit(adjust_missing=adjust_missing)
        if export:
            write_table(study.export(adjust_missing=adjust_missing), export, overwrite=overwrite)
    table, document = result.to_frame(level, ratios=ratios), _fit_document(result, level, ratios)
    say(as_json(document) if json else result.summary(level, ratios=ratios))
    if json:
        for note in result.notes:
            tell(f"Warning: {note}")
    if not result.converged:
        raise ValueError(f"The fit failed ({result.status}). The warning above says what to do.")
    if out:
        write_report(table.reset_index(), document, out, overwrite)
    if plot:
        from osumcs_jax.plots.study import plot_coefficients

        write_figure(plot_coefficients(result, level=level, ratios=ratios), plot, overwrite)
