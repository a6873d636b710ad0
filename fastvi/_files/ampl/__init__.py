"""Complementarity models in AMPL's ``.nl`` format, and their ``.sol`` answers.

The formats are those of David Gay's "Writing .nl Files" and "Hooking Your Solver to AMPL".
"""
