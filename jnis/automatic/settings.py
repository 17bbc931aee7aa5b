"""Every tuned number of the automatic method, with its reason. One set serves all problems."""

# The budget

# A round, and a chunk of the final stage, is this many consecutive rows of one net. Their scatter
# shows what the net gains on independent points. Both stages share their compiled steps.
ROWS = 8
# The longest row. A round then fits in a CPU's cache, and still shows the shape of a dozen axes.
ROW = 256
# Points of each row that the user's function gets at once, so that its own arrays stay in cache.
GROUP = 32
# The pilot is cut into at least this many rounds, since each takes one step of the fit.
LEAST_ROUNDS = 10
# Beyond this many the maps have learned what they can, and the final stage gains more.
MOST_ROUNDS = 64
# With shorter rows a round shows no shape, and the whole budget goes to plain points.
LEAST_ROW = 4
# The row with which a run starts under a tolerance: the least whose error bar can be believed.
FIRST_ROW = 32
# Rounds that `Estimate.history` lists one by one. Later ones share its last entry.
HISTORY = 24

# Faults

# Random points that tie below this log likelihood lie on a wall, which stands for -inf.
PENALTY = -1e9
# NaN is excused at points whose share of the result would be below this.
NEGLIGIBLE = 1e-6
# Under a flat prior it is excused where the proposal's log density is this far below its usual.
REMOTE = 8.0
# NaN voids a probability if its mass is over these shares of the value and of the error bar.
UNKNOWN = (1e-3, 0.1)

# The search for modes

# Starting points of climbs. A mode that attracts 5% of all starts is then missed once in 25 runs.
SCOUTS = 64
# BFGS steps after which climbs towards different modes can be told apart.
SCOUT_STEPS = 10
# So many of the climbs go on, the furthest apart. This is also the most maps that a wave adds.
FINALISTS = 16
# The most steps of an integrand's climb, which often chases a jump or a pole. A likelihood gets
# ten times as many, which a badly scaled regression needs.
CLIMB_STEPS = 40
# A constrained site's search starts where its prior is, unless that has a deviation above this.
VAGUE_PRIOR = 3.0
# The longest move, in scores, until a climb has shown that it may go further.
FIRST_RADIUS = 1.0
# The most Newton steps towards a mode's frame.
FRAME_STEPS = 30
# A mode is dropped if the log of its mass is this far below the heaviest's.
FAINT = 16.0
# Frames that hold less of the mass than this, by the first look, have not found its bulk.
EXPLAINED = 0.6
# A difference in log height that no kink or skew explains: it shows a jump, or a funnel's neck.
TOWERING = 5.0
# With more axes, a gradient by differences costs more than the rounds that it would save.
MOST_DIFFERENCED = 64

# Further waves of the search

# The most maps in a mixture, for an integral and for a posterior. Every step carries their room.
MOST_MAPS = (32, 256)
# A top is explained if its log density is less than this above the mixture's.
EXPLAINS = 3.0
# A first wave with this many modes has probably not met them all.
MANY_MODES = 8
# An integrand of which plain points have this many effective ones needs no exploring: the plain
# share of the rounds meets what the first wave missed.
VISIBLE = 10
# A wave is fruitful if its new modes hold this share of the mass. Exploring ends after this many
# waves in a row that are not, or after more if they keep meeting faint modes.
FRUITFUL = 1e-3
FRUITLESS_WAVES = (2, 10)
# Each start of a later wave is the most promising of this many random points.
SCREENED = 16
# A weight is heavy if it is this many times the usual one. A posterior gets tiles if such weights
# hold this share of a round, once the maps have had this many rounds to adapt.
HEAVY = 8.0
HEAVY_SHARE = 0.02
ADAPTING_ROUNDS = 2
# So does an integrand with this many maps. One with a pole has two: the pole's, and the rest's.
SEVERAL_MAPS = 3
# Tiling goes on until one part in this many of the reserve has met no heavy weight.
PATIENT = 6
# Meanwhile all maps have this share of the points alike, so that light ones explore their tails. A
# point's log weight counts for up to this much more for that.
EVENNESS = 0.5
FAVOUR = 2.0
# A tile stays within this many deviations of its point, beyond the usual distance of a draw. Two
# tiles are one if their squared distance is this share of that between two modes.
REACH = 0.5
TWIN = 0.3
# Newton steps for a tile. With more it would slide along its ridge, to the mode.
TILE_STEPS = 5
# While modes or heavy weights keep turning up, the pilot may take up to this share of the final
# stage's points, and this many times `MOST_ROUNDS`.
RESERVE = 1 / 2
LONGER = 8

# The lattice

# It is tried once this many waves have explored and met many new tops.
RUGGED_WAVES = 2
# Its knots on each axis: enough for some dozens of narrow modes.
LATTICE_KNOTS = 1025
# Its rounds, and the share of the last that must be effective. With less, more waves do better.
LATTICE_ROUNDS = 4
LATTICE_SHARE = 0.15

# The maps

# With this `Box.bend`, the real line is straight out to three of its units.
LINE_BEND = 0.003
# Its unit is this many times the integrand's width along the axis, as a tilted ridge goes further.
LINE_ROOM = 5.0
# Knots of each polygon. More follow a normal and a jump more closely, and need more points.
KNOTS = 33
# Leaders times axes, so that a round holds several points for each coefficient.
LEADER_AXES = 192
# Tempering keeps this share of a round effective, which is enough to fit to.
ELITE = 0.1
# A component of the gradient is followed in full only if its square is well above this many times
# its noise. The others get the least step, and so are averaged over the last few rounds.
CLEAR = 3.0
LEAST_STEP = 0.35
# The longest step on one axis, as the root of a chi-square distance: of the clear part, and of the
# rest. The second keeps one heavy point from undoing the fit.
TRUST = (0.8, 0.2)
# Tail points count up to this many times their weight, so that shifts and stretches hold there too.
EMPHASIS = 20.0
# The floor's share on each axis, times the root of the dimension. It keeps the tails explored, and
# makes the weights vanish at the cube's faces, as Sobol points like.
FLOOR = 0.5
# A frame has found its place once a round moves it by less than the root of this, in deviations.
ARRIVED = 0.3
# The share of plain points: in rounds, to find what the search missed, and in the final stage, to
# bound the weights. Powers of two take whole nets.
ROUND_PLAIN = 1 / 8
FINAL_PLAIN = 1 / 64
# A posterior is evaluated within this many deviations of a map's centre, or this many scores of the
# prior's. The first grows this many times on an axis where the points held back have weight.
REACH_DEVIATIONS = 12.0
PLAIN_REACH = 6.0
REACH_GROWTH = 4.0
# The most residuals that serve as controls for a posterior's means.
MOST_TRENDS = 64
# A map with this much weight counts as a mode, and a stray point with as much gets a map.
WEIGHTY = 0.01
# A point is a stray if the maps give it this much less log density than the plain share does.
STRAY = 8.0

# Large posteriors

# From this many parameters on, maps that leave less than this share of a round effective give way
# to a fit by gradients. With fewer parameters, tiles do better.
LARGE = 24
POOR_SHARE = 0.45
# The leaders start up to this much wider than the ELBO has them, with this floor on each axis.
LEADER_ROOM = 1.5
LEADER_FLOOR = 0.1
# NaN is excused where the leaders' fitted log density is this far below their usual one: if it
# meets less than this share of the points, and so can hide little mass; and otherwise.
RARE_FAULTS = 0.005
REMOTE_LEADERS = (0.0, 6.0)
# Rounds that fit the followers alone, and the last ones, which average.
FOLLOWER_ROUNDS = 8
AVERAGED_ROUNDS = 10
# The share of a Newton step that is taken, and the most deviations that one gradient counts for.
# Whole steps diverge.
NEWTON_RATE = 0.7
LONGEST_GAP = 3.0
# A step is undone if it doubles the misfit. The misfit that it is held to rises by at most this
# factor in a round, so that a slow divergence is caught too.
DRIFT = 1.1
# The ridge on a step's regression, which keeps the polynomials tame where points are few.
RIDGE = 1e-2
# Followers that stretch alike can turn freely, so a pair's step is damped and bounded.
PAIR_DAMPING = 0.1
PAIR_TRUST = 0.3
# Partial correlations below this may be noise of the search.
FAINT_CORRELATION = 0.01
# With more, a follower's short tail would be too light.
MOST_SKEW = 0.7
# A user's draws disagree with the result if a mean is this many deviations off, beyond their noise.
DRAWS_SHIFT = 0.3
# They also do if this share of them lies beyond the proposal's reach.
DRAWS_MISSED = 0.05

# Many axes

# From this many, a mean has its axes turned, and an event may get planes. It is also the number of
# directions, as Sobol points gain little beyond it.
MANY_AXES = DIRECTIONS = 32
# The most axes for maps, lines and posteriors, whose cost grows with the square or the cube.
MOST_DENSE = 512
# The least rounds of turned points. With fewer, their variance is too rough to compare.
TURNED_ROUNDS = 4
# A direction is preferred if it holds this many times an average one's part of the gradients.
PREFERRED = 2.0
# Cells of the first axis's polygon. More would follow the noise.
TURNED_CELLS = 16
# `Product.widening` of the first axis. Its weights then vanish at the ends, as Sobol points like.
TURNED_WIDENING = 0.4
# The shares of that axis's points: by the scatter that is left, by mass, and as the inputs have it.
TURNED_MIX = (0.7, 0.15, 0.15)
# Steps of orthogonal iteration in a round. Each round goes on from the last.
POWER_STEPS = 3
# The share of what gradients miss that is put down to a random walk's first component.
WALK_SHARE = 0.3

# Cells

# Nodes on each axis of a cell, by dimension. Higher orders waste nodes at jumps.
ORDERS = (8, 8, 4)
# The most cells, and outputs: each output has its own polynomial in each cell.
CELLS = 1024
CELL_OUTPUTS = 32
# Rounds that the budget is cut into: a singular point needs this many cuts in a row.
CELL_ROUNDS = 16
# A halving is taken to make a cell this many times smoother along its axis, in choosing the next.
SMOOTHING = 3
# A cell's nodes have not seen what a check missed if they show less than this share of it.
UNSEEN_ROUGHNESS = 0.1
# Cells are used if no term of the first look is more than this share of it, by dimension. A more
# concentrated integrand is found sooner by the search.
CELL_PEAK = (1.0, 0.6, 0.03)
# Shares of the final stage's points: by the residual's size, by mass, by volume and evenly. The
# second row is for cells that are drawn from with no polynomials.
CELL_MIXES = ((0.8, 0.05, 0.05, 0.1), (0.05, 0.8, 0.1, 0.05))
# The share of a cell's residual that is spread evenly over its pieces, as nodes can miss a corner.
PIECE_FLOOR = 0.1

# The product

# Its steps are so cheap that a call's overhead would outweigh a shorter row.
PRODUCT_ROW = 512
# Cells of each axis, and the power that damps their move (Lepage's alpha plays the same part).
PRODUCT_CELLS = 32
PRODUCT_DAMPING = 0.7

# Events

# The least rounds that the pilot is cut into.
EVENT_ROUNDS = 5
# `FLOOR` in the final stage of an event. No slope leads the maps along a thin band of failures, and
# only the floor reaches the band's far parts.
EVENT_FLOOR = 0.8
# A pilot with fewer evaluations has no room for both lines and points.
SMALL_PILOT = 1500
# Room for design points: at least, and at most for a system of many members.
FAILURE_MODES = (32, 128)
# The most steps of a descent, and the longest move in scores. The margin's plane holds no further.
DESCENT_STEPS = 30
LONGEST_MOVE = 6.0
# Cosines between directions that count as one, and that lead to one design point.
SAME_DIRECTION = 0.97
LIKE_DIRECTION = 0.9
# How far a new design point must lie outside the known half-spaces.
APART = 0.15
# A design point is dropped if the log of its density is this far below the nearest's.
FAINT_FAILURE = 11.5
# A point of the look is followed up if it puts the boundary within this share of the known one's
# distance. A failure that has come less than `ELSEWHERE` of the way to any half-space is flagged.
UNEXPLAINED = 0.85
ELSEWHERE = 0.7
# The least descents in a row that find nothing new, before the search ends.
PATIENCE = 4
# The share of the look that the half-spaces must call rightly, to be built on.
AGREEMENT = 0.6
# The relative variance that points leave at a flat boundary, however well they are placed.
POINTS_VARIANCE = 2.0
# Lines are given up if their checks have to correct this share of the probability.
UNSAFE = 0.2
# A line's relative variance, with this many times the share that checks correct: their finds are
# rare and heavy. Below `GOOD_LINES` no proposal of points could match the lines, and they get only
# `LINE_ROUNDS` rounds.
CHECK_PENALTY = 50.0
GOOD_LINES = 0.3
LINE_ROUNDS = 3
# The lines of each row that a refit regresses on, and the share of their gaps taken to be noise.
REGRESSED = 64
NUGGET = 0.3
# A radial density is taken if its second moment is at most this share of the maps'.
RADIAL_ADVANTAGE = 0.7
# A relative tolerance that lines meet with no fit at all.
LOOSE = 0.07
# The failures in a round with which a thin event counts as reached.
LEAST_HITS = 12

# Events over many axes

# Room for half-spaces: several for each swing of a long vibration.
PLANES = 1024
# A plane ranks as if it were further by this share of the way over which it was extrapolated.
PLANE_PENALTY = 0.3
# Their least rounds, and the most relative variance with which they serve. One flat boundary has 5.
PLANE_ROUNDS = 3
PLANE_SCATTER = 25.0
# An axis stands apart if its log variance is at least this far from the others'.
APART_SPREAD = 0.4
# The shared polygon is fitted as if this many more values lay at each knot, and showed no tilt.
PRIOR_POINTS = 2.0
# Effective failures after which the final stage gains more from an evaluation than the fit does.
ENOUGH_FAILURES = 400

# The surrogate

# The most calls that the Gaussian process holds, in its two compiled sizes. "auto" takes it up to
# the second, from this least number of calls, and in up to this many dimensions. Beyond those,
# lines do better.
MODEL_CALLS = (208, 512)
LEAST_MODEL_CALLS = 32
MODELLED_AXES = 20
# The most members that get a model each. More share one, of their least margin.
MODELLED_MEMBERS = 32
# Calls at once. More keep more workers busy, and leave fewer turns to learn.
BATCH = 16
# Adam's rate for the kernel, and its steps: after the first calls, and after each later batch.
KERNEL_RATE = 0.2
KERNEL_STEPS = (50, 15)
# Points at which the model is evaluated after a batch, those of them that sample paths pass
# through, and the normals that they are drawn from.
POOL = 4096
DOUBTFUL = 256
MODEL_PLANES = 64
# The points of each replicate that integrates the final model.
MODEL_POINTS = 2**14
# The layer in which a sharp boundary is blurred, as a share of the usual depth of a failure.
BAND = 0.1
# Batches are chosen as if the model's deviations were this many times larger.
CAUTION = 2.5
# The newest batch's share in the mean square of the residuals, the most that one counts for, and
# the least that is believed.
FORGETTING = 0.4
MOST_MISFIT = 50.0
LEAST_MISFIT = 0.5
# The share of the calls that are wide points, before the first fit.
WIDE_SHARE = 0.2
# After this many batches, learning stops at the user's tolerance or at this relative half-width,
# below which the integration's error prevails.
LEAST_BATCHES = 4
MODEL_FLOOR = 1e-3
# A model with this relative error after this share of the calls gives the rest to a correction.
POOR_MODEL = 0.2
LEARNING_SHARE = 0.55
# Its points that are drawn from one pool. Many are well stratified, and share the pool's cost.
QUEUED = 256
# The shares of a correction's points: by the chance that the model's sign is wrong, by that chance
# with `CAUTION`, and where the model fails.
CORRECTION_MIX = (0.4, 0.4, 0.2)
# A step in the margin is flagged from this share of its usual size. Finer ones are rounding.
COARSE_STEP = 0.01
# With this relative error a result is flagged.
USELESS_MODEL = 0.5
# A process is too sure of itself at a corner or a kink, so its error counts this many times.
MODEL_SAFETY = 2.0

# Error bars and flags

# Rounding that moves a log likelihood by this much distorts the posterior too.
COARSE = 0.1
# With this share of the final points effective, no tail holds enough of the mass to be flagged.
# It is less for a posterior, whose weights are uneven in the bulk if it is large.
AMPLE = (1 / 8, 1 / 32)
# Student's 95% quantile for the error bar of one net.
QUANTILE = 2.365
# A cell with less volume than this, whose polynomial is still wrong by `WEIGHTY` of the whole,
# holds a pole that is not integrable, or barely so.
POLE = 1e-6
# A region is a needle if this many rounds of plain points would meet it less than once.
NEEDLE_ROUNDS = 3
