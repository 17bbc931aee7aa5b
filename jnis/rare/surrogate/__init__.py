"""A failure probability from few calls: a Gaussian process learns the margin, and is integrated."""
