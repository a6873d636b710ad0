"""The active-set and interior methods, and the Jacobians that they work on."""
