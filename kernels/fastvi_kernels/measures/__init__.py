"""The natural residual and the stopping test."""
