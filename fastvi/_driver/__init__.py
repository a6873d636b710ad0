"""The loop that follows any algorithm, when it stops, and what it reports."""
