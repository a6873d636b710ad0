"""Everything around the five methods: scaling, acceleration, Newton steps, and the choice."""

from .strategies import Auto, Named

__all__ = ["Auto", "Named"]
