"""``solve`` and ``Solver``, the facts and the stages of a solve, and certificates."""
