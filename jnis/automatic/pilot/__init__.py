"""The steps that learn a proposal. Each is compiled once for a dimension, whatever the function."""
