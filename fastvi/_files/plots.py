"""Plots, which need the ``plot`` extra."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._driver.result import Result
from .._inputs.extras import require
from .writing import PathLike, replacing, require_writable

_PICTURES = (".png", ".svg", ".pdf")
_SMALLEST_RESIDUAL = 1e-17  # a logarithmic axis cannot show zero


def plot_history(
    results: Result | Sequence[Result] | Mapping[str, Result],
    against: str = "iteration",
    *,
    ax: Any = None,
) -> Any:
    """Plot the residuals of one or more solves, on a logarithmic scale.

    This needs Matplotlib, which the ``plot`` extra installs. A residual below 1e-17 is drawn at
    1e-17. The legend gives the status of any solve that did not succeed.

    Parameters
    ----------
    results : Result, sequence of Result, or mapping of str to Result
        Each result becomes one curve. The keys of a mapping label the curves. Otherwise each is
        labelled with its ``method``.
    against : {"iteration", "time"}, default "iteration"
        What the horizontal axis shows. Time is in seconds.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes. Use ``ax.figure.savefig`` or ``matplotlib.pyplot.show`` to see the plot.

    Raises
    ------
    ValueError
        If ``against`` is neither of its two values.
    ModuleNotFoundError
        If Matplotlib is not installed.

    Examples
    --------
    >>> import fastvi as vi
    >>> problem = vi.Problem(vi.Affine([[2, 1], [-1, 2]], [-4, 5]), vi.NonNegative(2))
    >>> ax = vi.plot_history([vi.solve(problem, "adm"), vi.solve(problem, "pdpcm")])
    >>> [line.get_label() for line in ax.lines]
    ['adm', 'pdpcm']
    >>> ax.figure.savefig("history.png")
    """
    if against not in ("iteration", "time"):
        raise ValueError(f"against must be 'iteration' or 'time', not {against!r}")
    if isinstance(results, Mapping):
        labelled = list(results.items())
    elif isinstance(results, Result):
        labelled = [(results.method, results)]
    else:
        labelled = [(result.method, result) for result in results]
    if ax is None:
        ax = require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    for label, result in labelled:
        residuals = np.maximum(result.history.residual, _SMALLEST_RESIDUAL)
        note = "" if result.success else f" ({result.status})"
        ax.semilogy(getattr(result.history, against), residuals, ".-", label=f"{label}{note}")
    ax.set(xlabel="seconds" if against == "time" else against, ylabel="residual")
    ax.xaxis.get_major_locator().set_params(integer=against == "iteration")
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def require_picture(path: PathLike, inputs: Sequence[PathLike]) -> None:
    """Check before a solve that its picture can be written afterwards."""
    if Path(path).suffix.lower() not in _PICTURES:
        raise ValueError(f"{path}: the name must end in one of {', '.join(_PICTURES)}")
    require_writable(path, inputs)
    require("matplotlib.figure", "plot")


def save_picture(path: PathLike, draw: Callable[[Any], Any]) -> None:
    """Call ``draw`` on new axes, and save the figure. This needs no display."""
    figure = require("matplotlib.figure", "plot").Figure((8, 6), layout="constrained")
    draw(figure.subplots())
    with replacing(path) as stream:
        figure.savefig(stream, format=Path(path).suffix[1:].lower(), dpi=130)
