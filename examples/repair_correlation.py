"""A stress test overwrites one correlation. Keep it, and move the others as little as possible."""

import numpy as np
import pandas as pd

import fastvi as vi

assets = ["stocks", "credit", "bonds", "gold"]
history = [[1, 0.8, -0.4, 0.1], [0.8, 1, -0.6, 0], [-0.4, -0.6, 1, 0.3], [0.1, 0, 0.3, 1]]
stressed = pd.DataFrame(history, assets, assets)
stressed.loc["stocks", "bonds"] = stressed.loc["bonds", "stocks"] = 0.5
keep = pd.DataFrame(False, assets, assets)
keep.loc["stocks", "bonds"] = True

result = vi.nearest_correlation(stressed, fixed=keep, min_eigenvalue=1e-3)
assert result.success

print(result.x.round(3))
print(f"distance {result.fun:.3f}")
for name, matrix in (("before", stressed), ("after", result.x)):
    print(f"least eigenvalue {name}: {np.linalg.eigvalsh(matrix)[0]:.3f}")
