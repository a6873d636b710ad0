"""Measurements of fastvi. Run each from the top of a clone, as `python -m benchmarks.NAME`."""

from . import suite  # noqa: F401 (it has every loop compiled at its first call)
