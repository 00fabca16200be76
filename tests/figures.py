"""Looking at saved figures."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import to_rgb


def pixels_of(path, colour):
    """How many pixels have a colour. Axes and text are black, so colour means data."""
    return (np.abs(plt.imread(path)[..., :3] - to_rgb(colour)) < 0.01).all(-1).sum()
