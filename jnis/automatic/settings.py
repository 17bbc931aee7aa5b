"""The tuned numbers that several learners share. The others stand beside their learners."""

# A round, and a chunk of the final stage, is this many consecutive rows of one net. Their scatter
# shows what the net gains on independent points. Both stages share their compiled steps.
ROWS = 8
# The pilot is cut into at least this many rounds, since each takes one step of the fit.
LEAST_ROUNDS = 10
# Rounds that `Estimate.history` lists one by one. Later ones share its last entry.
HISTORY = 24
# NaN is excused at points whose share of the result would be below this.
NEGLIGIBLE = 1e-6
# So many of the climbs go on, the furthest apart. This is also the most maps that a wave adds.
FINALISTS = 16
# A top is explained if its log density is less than this above the mixture's.
EXPLAINS = 3.0
# Tempering keeps this share of a round effective, which is enough to fit to.
ELITE = 0.1
# A component of the gradient is followed in full only if its square is well above this many times
# its noise. The others get the least step, and so are averaged over the last few rounds.
CLEAR = 3.0
LEAST_STEP = 0.35
# A map with this much weight counts as a mode, and a stray point with as much gets a map.
WEIGHTY = 0.01
# From this many, a mean has its axes turned, and an event may get planes. It is also the number of
# directions, as Sobol points gain little beyond it.
MANY_AXES = DIRECTIONS = 32
# The most axes for maps, lines and posteriors, whose cost grows with the square or the cube.
MOST_DENSE = 512
# Student's 95% quantile for the error bar of one net.
QUANTILE = 2.365
# A region is a needle if this many rounds of plain points would meet it less than once.
NEEDLE_ROUNDS = 3
# Polygons that are fitted from a budget of n, on d axes, leave a relative variance of this × d / n.
FITTING_NOISE = 64.0
