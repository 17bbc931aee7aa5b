"""Fit a polygon to a column of a CSV file, and plot it."""

import numpy as np

import jnis
from examples.columns import from_command_line

if __name__ == "__main__":
    values, arguments = from_command_line(__doc__, "polygon.png")
    bounds = (0, np.inf) if values.min() >= 0 else None
    polygon = jnis.LBFP.fit(values, bin_width="plugin", bounds=bounds)
    figure = jnis.plot.marginals(polygon, values)
    figure.axes[0].set_xlabel(arguments.column)
    figure.savefig(arguments.output)
    print(f"{len(values):,} values, bin width {polygon.bin_width[0]:.4g}; see {arguments.output}")
