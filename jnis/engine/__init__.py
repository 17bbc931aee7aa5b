"""The one evaluate-and-accumulate loop, and the `Estimate` that it yields."""
