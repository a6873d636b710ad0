"""Prints the time that a Siconos solver takes on a saved LCP. Fails if it misses 1e-6."""

import sys
import time

import numpy as np
import siconos.numerics as sn

arrays, kind = np.load(sys.argv[1]), getattr(sn, f"SICONOS_LCP_{sys.argv[2]}")
K, p = np.asfortranarray(arrays["K"]), arrays["p"]


def timed_solve(accuracy: float) -> tuple[float, float]:
    began, options = time.perf_counter(), sn.SolverOptions(kind)
    options.dparam[sn.SICONOS_DPARAM_TOL] = accuracy
    options.iparam[sn.SICONOS_IPARAM_MAX_ITER] = 5000
    z, w = np.zeros(len(p)), np.zeros(len(p))
    sn.linearComplementarity_driver(sn.LCP(K, p), z, w, options)
    return time.perf_counter() - began, np.abs(np.minimum(z, K @ z + p)).max()


for accuracy in (1e-6, 1e-8, 1e-10, 1e-12):
    seconds, residual = timed_solve(accuracy)
    if residual <= 1e-6:
        print(
            min([seconds, *(timed_solve(accuracy)[0] for _ in range(min(int(0.5 / seconds), 99)))])
        )
        sys.exit(0)
sys.exit(1)
