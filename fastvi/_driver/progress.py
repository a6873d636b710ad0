"""The progress line."""

from typing import Any


def counting_bar(total: int, shown: bool | None) -> Any:
    """``None`` shows it on a terminal only."""
    from tqdm import tqdm

    return tqdm(total=total, unit="problem", disable=None if shown is None else not shown)


class Progress:
    """One line on standard error, redrawn a few times a second."""

    def __init__(self, measure: str = "residual", unit: str = "iteration") -> None:
        from tqdm import tqdm

        self._measure = measure
        self._bar = tqdm(bar_format="{desc}" + unit + " {n}{postfix} [{elapsed}]")

    def show(self, stage: str, count: int, value: float) -> None:
        self._bar.desc, self._bar.postfix = f"{stage}: ", f"{self._measure} {value:.2e}"
        self._bar.update(count - self._bar.n)

    def close(self) -> None:
        self._bar.close()
