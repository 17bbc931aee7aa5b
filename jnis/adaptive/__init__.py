"""The automatic estimators: explore, fit candidates, try them, and measure with the best."""
