"""The progress line."""

import threading
from functools import cache
from typing import Any


@cache
def _bar_class() -> Any:
    """tqdm's own would leave a thread running, and settle multiprocessing's start method."""
    from tqdm import tqdm

    quiet = type("Bar", (tqdm,), {"monitor_interval": 0})
    quiet.set_lock(threading.RLock())  # type: ignore[attr-defined]
    return quiet


def counting_bar(total: int, shown: bool | None, unit: str = "problem") -> Any:
    """``None`` shows it on a terminal only."""
    return _bar_class()(total=total, unit=unit, disable=None if shown is None else not shown)


class Progress:
    """One line on standard error, redrawn a few times a second."""

    def __init__(self, measure: str = "residual", unit: str = "iteration") -> None:
        self._measure = measure
        self._bar = _bar_class()(
            bar_format="{desc}" + unit + " {n}{postfix} [{elapsed}]", miniters=1
        )

    def show(self, stage: str, count: int, value: float) -> None:
        self._bar.desc, self._bar.postfix = f"{stage}: ", f"{self._measure} {value:.2e}"
        self._bar.update(count - self._bar.n)

    def close(self) -> None:
        self._bar.close()
