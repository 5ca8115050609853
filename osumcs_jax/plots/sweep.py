"""Error against budget, with a panel for each scenario."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from osumcs_jax.plots.style import label, plain_log_ticks, tidy

__all__ = ["plot_errors"]

_STYLES = {
    "uniform": ("#8C8C8C", "-"),
    "uniform_total": ("#8C8C8C", "--"),
    "osumc": ("#E69F00", "-"),
    "osumcs": ("#D55E00", "-"),
    "efficient": ("#0072B2", "-"),
    "all_labels": ("#000000", ":"),
}


def plot_errors(summary: pd.DataFrame, measure: str = "mean squared error") -> Figure:
    """Draw the frame of `Runs.summary`, with bands of two Monte Carlo errors and counts of failed fits."""
    panels = summary.groupby("scenario", sort=False)
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(max(3.6 * columns, 5.5), 3 * rows + 0.9), layout="constrained")
    for place, (name, panel) in enumerate(panels):
        axes = figure.add_subplot(rows, columns, place + 1)
        _draw_panel(axes, panel)
        axes.set_title(label(name), fontsize="medium")
        if place % columns == 0:
            axes.set_ylabel(measure)
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=3 if columns < 3 else 6,
        frameon=False,
    )
    figure.supxlabel("budget (all but uniform and all_labels also spend the pilot)", fontsize="medium")
    return figure


def _draw_panel(axes: Axes, panel: pd.DataFrame) -> None:
    for method, curve in panel.sort_values("budget", kind="stable").groupby("method", sort=False):
        colour, line = _STYLES[str(method)]
        budget, mse, margin = curve["budget"], curve["mse"], 2 * curve["mse_se"].fillna(0)
        # A band that reaches zero has no end on a log scale.
        low = (mse - margin).clip(lower=mse / 10)
        axes.plot(budget, mse, line, color=colour, marker="o" if len(curve) < 4 else "", label=method)
        if len(curve) > 1:
            axes.fill_between(budget, low, mse + margin, color=colour, alpha=0.18, linewidth=0)
        else:
            axes.vlines(budget, low, mse + margin, color=colour, alpha=0.5)
    if (panel["mse"] > 0).any():
        axes.set_yscale("log", nonpositive="mask")
        plain_log_ticks(axes.yaxis)
    failures = panel.groupby("method", sort=False)["failures"].sum()
    if failures.any():
        counts = ", ".join(f"{method} {count}" for method, count in failures[failures > 0].items())
        axes.set_xlabel(f"failed fits: {counts}", fontsize="small")
    tidy(axes)
