"""The tuned numbers that the cells' files share."""

# Nodes on each axis of a cell, by dimension. Higher orders waste nodes at jumps.
ORDERS = (8, 8, 4)
