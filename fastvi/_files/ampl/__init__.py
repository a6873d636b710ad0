"""Complementarity models in AMPL's ``.nl`` format, and their ``.sol`` answers.

The formats are those of David Gay's "Writing .nl Files" and "Hooking Your Solver to AMPL".

A model passes through these files in turn:

- ``header``, ``scanners`` and ``reader`` parse it, and ``trees`` holds its nonlinear expressions.
- ``slacks`` eliminates the slack variables that modelling systems add.
- ``pairing`` and ``matching`` give each variable one row, as its entry of F.
- ``inequalities`` adds the constraints that complement no variable.
- ``models`` puts those together as a ``Problem``.

``protocol``, ``options`` and ``solutions`` make fastvi an AMPL solver. Throughout, a *condition* is
a row that complements a variable, and that variable is its *partner*.
"""
