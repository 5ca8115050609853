"""The commands that change a study: init, draw and record."""

import shlex
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from osumcs_jax.cli.arguments import Decimal, Encoding, Sheet, StudyFile
from osumcs_jax.cli.output import say, tell
from osumcs_jax.files import check_destination
from osumcs_jax.messages import counted, listed, quoted
from osumcs_jax.settings import CRITERIA


def _name(path: Path) -> str:
    return shlex.quote(str(path))


def init(
    path: StudyFile,
    data: Annotated[Path, Option(metavar="FILE", help="The pool: CSV, TSV, gzip, Parquet or xlsx.")],
    formula: Annotated[str, Option(help='The model, such as "obese ~ age + race".')],
    id: Annotated[str, Option(metavar="COLUMN", help="The column that identifies a row.")],
    family: Annotated[
        str,
        Option(metavar="NAME", help="gaussian, binomial, poisson, gamma, probit or negative_binomial(k)."),
    ] = "binomial",
    surrogate: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="A cheap stand-in for the outcome. Repeatable.")
    ] = None,
    extra: Annotated[
        list[str] | None,
        Option(metavar="COLUMN", help="Predicts the outcome, but is not in the model. Repeatable."),
    ] = None,
    known: Annotated[
        str | None, Option(metavar="COLUMN", help="Holds labels already in hand, and is empty elsewhere.")
    ] = None,
    method: Annotated[str, Option(metavar="NAME", help="efficient, osumcs, osumc or uniform.")] = "efficient",
    target: Annotated[
        str, Option(metavar="NAME", help="population, or pool: the fit that labelling every row would give.")
    ] = "population",
    criterion: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="What to make precise: standardized (default), A, prediction, or terms. Repeatable.",
        ),
    ] = None,
    drop_missing: Annotated[
        bool, Option("--drop-missing", help="Leave out rows that miss a covariate.")
    ] = False,
    seed: Annotated[int, Option(help="Fixes every draw.")] = 0,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
) -> None:
    """Begin a study of a pool of rows."""
    check_destination(path)
    from osumcs_jax.formulas.formula import ModelFormula
    from osumcs_jax.labelling.study import Study
    from osumcs_jax.tables import read_table

    model = ModelFormula(formula)
    columns = [*model.columns, *(surrogate or []), *(extra or []), *([known] if known else [])]
    table = read_table(
        data, columns, id=id, others=model.has_dot, encoding=encoding, decimal=decimal, sheet=sheet
    )
    criterion = criterion or ["standardized"]
    study = Study.from_formula(
        formula,
        table,
        surrogate=surrogate,
        id=id,
        family=family,
        extra=extra,
        known=known,
        drop_missing=drop_missing,
        method=method,
        target=target,
        criterion=criterion[0] if len(criterion) == 1 and criterion[0] in CRITERIA else criterion,
        seed=seed,
    )
    study.save(path)
    pool = study._contents.pool
    in_hand = f", {pool.known().sum():,} of them labelled" if known else ""
    say(f"Began {path}, a {family} study of {counted(len(pool.ids), 'row')}{in_hand}.")
    say(f"Terms: {listed(pool.names('x'), most=30)}")
    say(f"Next, draw the pilot: osumcs draw {_name(path)} -n SIZE --out wave1.csv")


def draw(
    path: StudyFile,
    size: Annotated[
        int | None, Option("-n", "--size", help="How many new rows. Leave it out to get the open wave again.")
    ] = None,
    out: Annotated[
        Path | None,
        Option(
            metavar="FILE", help="The sheet to write: .csv, .tsv, .xlsx or .parquet. Else CSV is printed."
        ),
    ] = None,
    show: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="Add a column of the study to the sheet. Repeatable.")
    ] = None,
    unblind: Annotated[bool, Option("--unblind", help="Add the surrogates and the probabilities.")] = False,
) -> None:
    """Draw rows to label, and write their sheet. The first draw is the pilot."""
    from osumcs_jax.labelling.study import Study
    from osumcs_jax.tables.writing import delimited, table_suffix, write_table

    study = Study.load(path)
    is_new = study.sheet(show or ()).empty
    if out:
        table_suffix(out)
        # For an open wave, write_table accepts a file that is still this very sheet.
        check_destination(out, overwrite=not is_new)
    if size is not None:
        study.draw(size)
    elif is_new:
        raise ValueError("No rows are waiting for a label. Say how many to draw with -n.")
    if is_new:
        study.save(path)  # first, so that no sheet exists for a wave that the study has lost
    table, wave = study.sheet(show or (), unblind=unblind), study.status().index[-1]
    if out is None:
        say(delimited(table).removesuffix("\n"))
        return
    try:
        write_table(table, out)
    except OSError:
        tell(f"Wave {wave} is safe in the study. Get its sheet with: osumcs draw {_name(path)} --out FILE")
        raise
    say(f"Wave {wave}: wrote {counted(len(table), 'row')} to {out}.")
    say(f"Fill in {quoted(table.columns[1])}, then: osumcs record {_name(path)} {_name(out)}")


def record(
    path: StudyFile,
    file: Annotated[Path, Argument(metavar="SHEET", help="A table with the id and the outcome columns.")],
    correct: Annotated[
        bool, Option("--correct", help="Replace labels that differ. The ledger keeps the old values.")
    ] = False,
    unavailable: Annotated[
        bool, Option("--unavailable", help="The sheet's rows without a label cannot be labelled.")
    ] = False,
    note: Annotated[str | None, Option(help="Kept in the ledger. By default, the name of the sheet.")] = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
) -> None:
    """Record a sheet's labels: all of them or, on any fault, none."""
    from osumcs_jax.labelling.study import Study
    from osumcs_jax.tables import read_table

    study = Study.load(path)
    id, outcome = study._contents.pool.id_name, study._contents.pool.outcome
    table = read_table(file, [outcome], id=id, encoding=encoding, decimal=decimal, sheet=sheet)
    note = file.name if note is None else note
    receipt = study.record(table[id], table[outcome], correct=correct, unavailable=unavailable, note=note)
    if receipt.blank == sum(receipt):
        raise ValueError(
            f"{file} has no labels in column {quoted(outcome)}. Fill it in and save it, or give its rows up "
            "with --unavailable."
        )
    study.save(path)
    others = [f"{count:,} {kind}" for kind, count in receipt._asdict().items() if count and kind != "new"]
    say(f"Recorded {counted(receipt.new, 'new label')}{' (' + ', '.join(others) + ')' if others else ''}.")
    waiting = study.status()["waiting"].sum()
    say(
        f"Still waiting: {counted(waiting, 'row')}." if waiting else "No rows are waiting: plan, draw or fit."
    )
