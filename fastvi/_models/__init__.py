"""Applications, each stated as a ``Problem`` for the one solver."""
