"""One run over every collection of problems: what is solved, what is false, and at what cost."""
