"""Draw the MRF's fitted filters, as in the manual.

python examples/filters.py docs/filters.png
"""

import sys

import torch
from matplotlib.figure import Figure

import msdec
from msdec.reconstruct.mrf.terms import taps


def main(path: str) -> None:
    prior = msdec.MrfParams.default(bits=3).prior
    assert prior is not None
    grey, rgb = (taps(torch.tensor(it.whole.filters), torch.tensor(it.whole.behind)) for it in (prior.grey, prior.rgb))
    channels = {"grey": grey[0], "RGB: brightness": rgb[0], "red − blue": rgb[1], "red + blue − 2·green": rgb[2]}
    figure = Figure(figsize=(10, 1.1), dpi=110, layout="constrained")
    grid = figure.add_gridspec(1, len(channels), wspace=0.08)
    for index, (name, filters) in enumerate(channels.items()):
        panel = figure.add_subfigure(grid[index])
        panel.suptitle(name, fontsize=10)
        for axes, nine in zip(panel.subplots(1, 4), filters, strict=True):
            axes.imshow(nine.view(3, 3), cmap="RdBu_r", vmin=-0.9, vmax=0.9)
            axes.set(xticks=[], yticks=[])
    figure.savefig(path)


if __name__ == "__main__":
    main(*sys.argv[1:])
