"""Seeded families of test problems, and the five papers' experiments."""

from .families import (
    WORKLOADS,
    Workload,
    cournot,
    dense_lcp,
    obstacle,
    sparse_lcp,
    supply_chain,
    two_balls,
)

__all__ = [
    "WORKLOADS",
    "Workload",
    "cournot",
    "dense_lcp",
    "obstacle",
    "sparse_lcp",
    "supply_chain",
    "two_balls",
]
