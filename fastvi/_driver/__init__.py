"""The plan of a solve, the loop that follows it, when it stops, and what it reports."""
