"""Draw which of Himmelblau's four minima each start leads to. Needs the plot extra."""

import numpy as np
from matplotlib.figure import Figure

import jaxqn

SIDE = 400
axis = np.linspace(-5, 5, SIDE)
grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)

found = jaxqn.multistart(jaxqn.problems.get("himmelblau").fun, grid)
print(found)

figure = Figure(figsize=(5, 5), layout="constrained")
axes = figure.subplots()
labels = np.ma.masked_less(found.labels.reshape(SIDE, SIDE), 0)
axes.imshow(labels, origin="lower", extent=(-5, 5, -5, 5), cmap="Set2", vmin=0, vmax=7)
axes.plot(*found.minima.x.T, "k*", markersize=12)
axes.set(xlabel="x", ylabel="y", title="Basins of attraction of Himmelblau's function")
figure.savefig("basins.png", dpi=90)
print("Picture: basins.png")
