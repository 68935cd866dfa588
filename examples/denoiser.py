"""Restores a photograph, of which half the pixels are lost, over the fixed points of a denoiser.

The total-variation denoiser stops iterating early, so it is only roughly nonexpansive. Its exact fixed points
are flat images: the picture comes from stopping hybrid descent on the way, and the status claims no more.

    python examples/denoiser.py [--quick] [--output restored.png]
"""

import argparse

import cvxpy as cp
import numpy as np
from matplotlib.figure import Figure
from skimage import data, transform
from skimage.metrics import peak_signal_noise_ratio
from skimage.restoration import denoise_tv_chambolle

import fpmodel as fp

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="a smaller image")
parser.add_argument("--output", default="restored.png", help="where to save the pictures")
options = parser.parse_args()

side, random = 64 if options.quick else 256, np.random.default_rng(0)
original = transform.resize(data.camera() / 255, (side, side), anti_aliasing=True)
seen = 1.0 * (random.random(original.shape) < 0.5)
damaged = seen * (original + 0.05 * random.standard_normal(original.shape))

X = cp.Variable(original.shape, name="X")
denoiser = fp.Operator(lambda image: denoise_tv_chambolle(image, weight=0.02), quasi=True)
misfit = cp.sum_squares(cp.multiply(seen, X - damaged))
print(fp.solve(cp.Problem(cp.Minimize(misfit), [fp.fixed_point(denoiser, X)]), max_iter=60))

figure = Figure(figsize=(7.2, 3.9), layout="constrained")
for axes, title, image in zip(figure.subplots(1, 2), ("before", "after"), (damaged, X.value), strict=True):
    caption = f"{title}: {peak_signal_noise_ratio(original, image, data_range=1):.1f} dB"
    print(caption)
    axes.imshow(image, cmap="gray", vmin=0, vmax=1)
    axes.set(title=caption, xticks=[], yticks=[])
figure.savefig(options.output, dpi=80)
