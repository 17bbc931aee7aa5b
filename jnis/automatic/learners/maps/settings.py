"""The tuned numbers that the maps' files share."""

# Starting points of climbs. A mode that attracts 5% of all starts is then missed once in 25 runs.
SCOUTS = 64
# BFGS steps after which climbs towards different modes can be told apart.
SCOUT_STEPS = 10
# The longest move, in scores, until a climb has shown that it may go further.
FIRST_RADIUS = 1.0
# The most Newton steps towards a mode's frame.
FRAME_STEPS = 30
# A mode is dropped if the log of its mass is this far below the heaviest's.
FAINT = 16.0
# A difference in log height that no kink or skew explains: it shows a jump, or a funnel's neck.
MAX_LOG_DENSITY_GAP = 5.0
# A first wave with this many modes has probably not met them all.
MANY_MODES = 8
# A wave is fruitful if its new modes hold this share of the mass. Exploring ends after this many
# waves in a row that are not, or after more if they keep meeting faint modes.
FRUITFUL = 1e-3
FRUITLESS_WAVES = (2, 10)
# Each start of a later wave is the most promising of this many random points.
SCREENED = 16
# While tiling, this share of the points is split equally among the maps, so that light ones explore
# their tails. To make up for that, a point's log weight may count for `FAVOUR` more.
EVENNESS = 0.5
FAVOUR = 2.0
# Newton steps for a tile. With more it would slide along its ridge, to the mode.
TILE_STEPS = 5
# The lattice's knots on each axis: enough for some dozens of narrow modes.
LATTICE_KNOTS = 1025
# The lattice's rounds, and the share of the last that must be effective. With less, more
# waves do better.
LATTICE_ROUNDS = 4
LATTICE_SHARE = 0.15
# Tail points count up to this many times their weight, so that shifts and stretches hold there too.
EMPHASIS = 20.0
# The floor's share on each axis, times the root of the dimension. It keeps the tails explored, and
# makes the weights vanish at the cube's faces, as Sobol points like.
FLOOR = 0.5
# The share of plain points: in rounds, to find what the search missed, and in the final stage, to
# bound the weights. Powers of two take whole nets.
ROUND_PLAIN = 1 / 8
FINAL_PLAIN = 1 / 64
# A posterior is evaluated within this many deviations of a map's centre, or this many scores of the
# prior's. The first grows this many times on an axis where the points held back have weight.
REACH_DEVIATIONS = 12.0
PLAIN_REACH = 6.0
REACH_GROWTH = 4.0
# From this many parameters on, maps that leave less than this share of a round effective give way
# to a fit by gradients. With fewer parameters, tiles do better.
LARGE = 24
POOR_SHARE = 0.45
