"""What all figures share."""

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from osumcs_jax.messages import printable


def label(name: object) -> str:
    """A user's name, which matplotlib must not read as mathematics."""
    return printable(name).replace("$", r"\$")


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)


def plain_log_ticks(axis: Axis) -> None:
    low, high = axis.get_view_interval()
    if high / low > 2:
        subs = (1,) if high / low > 300 else (1, 2, 5) if high / low > 5 else tuple(range(1, 10))
        axis.set_major_locator(LogLocator(subs=subs))
    else:
        axis.set_major_locator(MaxNLocator(6))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())
