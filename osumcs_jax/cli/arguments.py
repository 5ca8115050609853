"""Arguments that several study commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

StudyFile = Annotated[Path, Argument(metavar="STUDY", help="The study file.")]
Encoding = Annotated[
    str | None,
    Option(metavar="NAME", help="The code page of a text file that is not Unicode, such as cp1251."),
]
Decimal = Annotated[
    str | None, Option(metavar="MARK", help="The decimal mark, '.' or ',', where the file leaves it open.")
]
Sheet = Annotated[str | None, Option(metavar="NAME", help="The worksheet, where several hold the columns.")]
Level = Annotated[float, Option(help="The confidence level.")]
Json = Annotated[bool, Option("--json", help="Print JSON instead of a table.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace output files that exist.")]
