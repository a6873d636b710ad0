"""Shortest paths, routes and flows on road networks."""
