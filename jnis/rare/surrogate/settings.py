"""The tuned numbers that the surrogate's files share."""

# The most calls that the Gaussian process holds, in its two compiled sizes. "auto" takes it up to
# the second, from this least number of calls, and in up to this many dimensions. Beyond those,
# lines do better.
MODEL_CALLS = (208, 512)
LEAST_MODEL_CALLS = 32
MODELLED_AXES = 20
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
# Batches are chosen as if the model's deviations were this many times larger.
CAUTION = 2.5
