"""Every example in the docs, the docstrings and `examples/` runs, and prints what its page shows.

A page's Python blocks run in order and share their names. A text block right after one shows its output,
which must match the real one in everything but numbers and spacing. A block under the line `<!-- slow -->`
runs only with `-m slow`, so no other block may need it.

To rewrite the shown outputs and figures from a real run (without `-n`, as two tests may write one page):

    OSUMCS_REWRITE_DOCS=1 pytest tests/test_manual.py -m "" -k test_page
"""

import doctest
import importlib.util
import os
import re
import runpy
import shutil
from pathlib import Path

import pytest

from osumcs_jax.analysis import glm
from osumcs_jax.core import arrays as kernels
from osumcs_jax.methods import method
from osumcs_jax.numerics import probabilities

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
HEAVY = (
    "grids.md",
    "models.md",
    "huber_regression.py",
    "own_method.py",
    "own_scenario.py",
    "treatment_effect.py",
)
TESTED_ELSEWHERE = "sharded_replications.py"  # On two devices, with the replicator.
EXAMPLE = re.compile(
    r"^(?P<slow><!-- slow -->\n)?```python\n(?P<code>.*?)^```\n(?:\n*```text\n(?P<shown>.*?)^```\n)?",
    re.DOTALL | re.MULTILINE,
)
NUMBER = re.compile(r"(?<![\w.])<?-?\d+(?:,\d{3})*\.?\d*(?:e[-+]?\d+)?")


def read(page):
    return page.read_text(encoding="utf-8")


def layout(output):
    """The words and marks of each line, with every number alike."""
    return [re.findall(r"\w+|\S", NUMBER.sub("#", line)) for line in output.rstrip().splitlines()]


def anchors(page):
    prose = re.sub(r"^```.*?^```", "", read(page), flags=re.DOTALL | re.MULTILINE)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def page_runs():
    for page in PAGES:
        slow = [bool(example["slow"]) for example in EXAMPLE.finditer(read(page))]
        if not all(slow):
            yield pytest.param(page, False, id=page.name, marks=[pytest.mark.slow] * (page.name in HEAVY))
        if any(slow):
            yield pytest.param(page, True, id=f"{page.name}-whole", marks=pytest.mark.slow)


def rewrite(page, outputs, folder):
    """Put each output in its text block, and keep the figures that the examples drew and the page shows."""
    text = read(page)
    for example, printed in reversed(outputs):
        text = text[: example.start("shown")] + printed + text[example.end("shown") :]
    page.write_text(text, encoding="utf-8")
    for figure in re.findall(r"!\[.*?\]\((.*?)\)", text):
        if (drawn := folder / Path(figure).name).exists():
            shutil.copyfile(drawn, page.parent / figure)


@pytest.mark.parametrize(("page", "whole"), list(page_runs()))
def test_page_prints_what_it_shows(page, whole, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "120")  # pandas fits its tables to the terminal.
    names, outputs = {"__name__": "__main__"}, []
    for example in EXAMPLE.finditer(read(page)):
        if example["slow"] and not whole:
            continue
        exec(compile(example["code"], str(page), "exec"), names)
        printed = capsys.readouterr().out
        if example["shown"] is not None:
            outputs.append((example, "".join(f"{line.rstrip()}\n" for line in printed.splitlines())))

    if os.environ.get("OSUMCS_REWRITE_DOCS"):
        rewrite(page, outputs, tmp_path)
        return
    for example, printed in outputs:
        assert printed and layout(printed) == layout(example["shown"]), f"{example['code']}\n{printed}"


def test_shown_output_may_differ_in_numbers_alone():
    shown = layout("T3: 1,500 labels\nage  [-0.25  1.  ]  <0.001\n")
    assert layout("T3: 600 labels\nage [3e-05 2.5] 0.839") == shown
    assert layout("T1: 600 labels\nage [3e-05 2.5] 0.839") != shown
    assert layout("T3: 600 labels\nage [nan 2.5] 0.839") != shown
    assert layout("T3: 600 labels age [3e-05 2.5] 0.839") != shown


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", read(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def example_runs():
    """Those that take a number of replications are whole simulation studies."""
    for script in sorted({*(ROOT / "examples").glob("*.py")} - {ROOT / "examples" / TESTED_ELSEWHERE}):
        is_slow = script.name in HEAVY or "sys.argv" in read(script)
        yield pytest.param(script, id=script.name, marks=[pytest.mark.slow] * is_slow)


@pytest.mark.parametrize("script", list(example_runs()))
def test_examples(script, tmp_path, monkeypatch, capsys):
    if "ppi_py" in script.read_text(encoding="utf-8") and not importlib.util.find_spec("ppi_py"):
        pytest.skip("ppi-python needs scikit-learn below 1.10, so the tests install it on Python 3.11 alone.")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [script.name, "3"])
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed and "nan" not in printed.lower().split()


@pytest.mark.parametrize("module", [kernels, probabilities, glm, method], ids=lambda module: module.__name__)
def test_docstrings(module):
    outcome = doctest.testmod(module)
    assert outcome.attempted and not outcome.failed
