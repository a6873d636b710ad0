"""Checks of the numbers that callers pass, and of the optional packages that they have."""
