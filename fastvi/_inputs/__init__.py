"""Checks of what callers pass or assign, and of the optional packages that they have."""
