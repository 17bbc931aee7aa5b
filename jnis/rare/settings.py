"""The tuned numbers that the learners of events share."""

# The least rounds that the pilot is cut into.
EVENT_ROUNDS = 5
# The most steps of a descent, and the longest move in scores. The margin's plane holds no further.
DESCENT_STEPS = 30
LONGEST_MOVE = 6.0
# Cosines between directions that count as one, and that lead to one design point.
SAME_DIRECTION = 0.97
LIKE_DIRECTION = 0.9
# A design point is dropped if the log of its density is this far below the nearest's.
FAINT_FAILURE = 11.5
# The relative variance that points leave at a flat boundary, however well they are placed.
POINTS_VARIANCE = 2.0
# The failures in a round with which a thin event counts as reached.
LEAST_HITS = 12
# The furthest score of a point that only looks about. A simulator may not survive one beyond it.
WIDEST = 9.0
