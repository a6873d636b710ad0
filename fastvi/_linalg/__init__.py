"""Matrices, their assembly and factorisation, and the threads of BLAS."""
