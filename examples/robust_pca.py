"""Robust PCA: split a damaged picture into a part of low rank and a sparse part.

It minimises ``‖L‖* + weight ‖S‖₁`` with ``L + S`` equal to the picture (Candès, Li, Ma and Wright,
2011), and draws the three in ``robust_pca.png``. It needs the ``plot`` extra.
"""

import matplotlib.pyplot as plt
import numpy as np

import fastvi as vi

side, rng = 100, np.random.default_rng(0)
places = np.arange(side)
stripes = np.array([places // 25 % 2, places // 10 % 2, places % 20 < 3], float)
tartan = stripes.T @ np.diag([0.4, 0.25, 0.2]) @ stripes[::-1] + 0.1  # of rank 4
is_damaged = rng.random(tartan.shape) < 0.08
picture = np.where(is_damaged, rng.random(tartan.shape), tartan)

zero = vi.Affine(0, 0)
blocks = [
    vi.Block(zero, vi.NuclearNorm(picture.shape), A=1),
    vi.Block(zero, vi.L1(picture.size, weight=side**-0.5), A=1),
]
result = vi.solve(vi.Problem.from_blocks(blocks, b=picture.ravel()))
assert result.success
low_rank, sparse = (block.reshape(picture.shape) for block in result.blocks)
print(f"rank {np.linalg.matrix_rank(low_rank, tol=1e-4)}")
print(f"largest error in the restored picture: {np.abs(low_rank - tartan).max():.1e}")

figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
panels = {"Damaged": picture, "Low rank": low_rank, "Sparse, in magnitude": np.abs(sparse)}
for ax, (title, image) in zip(axes, panels.items(), strict=True):
    ax.imshow(image, cmap="gray", vmin=0, vmax=1)
    ax.set_title(title)
    ax.set_axis_off()
figure.savefig("robust_pca.png", dpi=80)
