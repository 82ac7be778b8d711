"""The look that all figures share."""

import io

import matplotlib as mpl
from matplotlib.figure import Figure

INK, FAINT = "#22303c", "#9aa5ad"
BLUE, GREEN, RED, AMBER = "#2b6cb0", "#1b8a6b", "#d1495b", "#e09f3e"
VERDICTS = {"accepted": GREEN, "rejected": RED, "provisional": AMBER, "too_cloudy": FAINT}

mpl.rcParams.update(
    {
        "text.parse_math": False,  # names are text, whatever dollars they hold
        "font.size": 9,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.edgecolor": FAINT,
        "axes.titlelocation": "left",
        "axes.titlesize": 10,
        "legend.frameon": False,
        "date.converter": "concise",
    }
)


def new_figure(width: float, height: float) -> Figure:
    """With no pyplot, and so with no display."""
    return Figure((width, height), dpi=110, layout="constrained")


def as_bytes(figure: Figure, kind: str = "png") -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind)
    return buffer.getvalue()
