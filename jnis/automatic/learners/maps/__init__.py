"""The learner of maps: a search for the modes, and rounds that fit a map to each."""
