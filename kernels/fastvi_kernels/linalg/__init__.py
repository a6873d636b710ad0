"""Sparse matrices, their scaling, their ordering and their factorisation."""
