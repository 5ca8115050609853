"""Tables for the docs."""

from collections.abc import Iterable


def print_table(title: str, rows: Iterable[dict[str, object]]) -> None:
    """Print Markdown, a row at a time as it is measured."""
    print(f"\n### {title}\n")
    for index, row in enumerate(rows):
        if index == 0:
            print("| " + " | ".join(row) + " |\n" + "|---" * len(row) + "|")
        print("| " + " | ".join(map(str, row.values())) + " |", flush=True)
