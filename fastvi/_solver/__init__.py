"""``solve`` and ``Solver``, the schedule of their stages, and certificates."""
