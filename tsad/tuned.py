"""The numbers of the conditional networks, the ensemble and the threshold that were chosen by trial.

Each says where it came from. "Trial" means the groups wind, gas, hydraulic, gecco, heating and tep of the
accuracy benchmark, unless it names others. The presets hold the sizes of the networks and of the search.
"""

# What a channel's network reads

FEATURES = 16
"""The most that one channel reads. Trial: 20 did no better."""
MEMORIES = (2, 8, 32, 128)
"""The time constants, in rows, of the running means on offer. Mixed, they imitate any in between."""
LEAST_GAIN = 0.02
"""By how much more features, or a curve, must lower the held-out loss: about 2% of the spread. Trial."""
MEMORY_GAIN = 0.3
"""The same for slow means and the recurrent part, which echo a fault after it has ended. Trial."""
OTHERS_GAIN = 0.1
"""The same for reading other channels, which pass their faults on. Trial: 0.3 lost the turbine's power."""
FEWEST_STARTS = 20
"""With this many stretches, training has seen how the machine starts. From the first sketch."""
CLOCK_GAIN = 0.05
"""The share of some channel's variance, in ranks, that a cycle of the clock must explain. By judgement."""
BURSTING = 5.0
"""A resting channel bursts if its 99th percentile above rest is so many times its median. By judgement."""
FREEDOM = 4.0
"""Of Student's t. The usual choice for robust regression (Lange, Little and Taylor 1989)."""
CURVE_RATE = 5.0
"""The curves' learning rate, in times the recipe's. Trial, by the held-out loss: 1 did worse."""
EXTRAPOLATION = 0.3
"""The share of a curve's slope that counts as unknown beyond the range of training. Trial, on rivers."""

# From errors to a member's score

KNEE = 6.0
"""In spreads: beyond it an error counts only by its logarithm. Trial: 3 and 20 did worse."""
WIDTHS = (1, 4, 16)
"""The rows over which errors are averaged. Trial: adding 64 smeared short faults."""
NOISE_WIDTHS = (16, 64)
"""The rows over which their jitter is averaged. By judgement: 64 rows show a noise that has tripled."""
SLACK = 1 / 16
"""An average counts in full while each shorter one bears it out. One over k times fewer rows is noisier, and
is first multiplied by 1 + k times this. Trial: twice as much left more of an echo."""
TAIL = 0.998
"""The quantile at which a bursty channel's errors are matched to a Gaussian's. Trial."""
OUTLYING = 1.5
"""Rows this many times beyond the usual 99th percentile are left out of a covariance. Trial."""
LEAST_VARIANCE = 0.5
"""Of an error, in spreads squared, however still its channel was in training. From the first sketch."""
DRIFT = 15.0
"""Scales the room for a level that wandered in a short training to wander on. Trial, on SKAB."""
BLOCKS = 8
"""A statistic is usual if it is the median over so many blocks of time. By judgement."""

# The ensemble and its threshold

EXPLAINED = 1.5
"""A view explains a channel if it divides its spread by this. By judgement."""
LEAST_CREDIT = 0.01
"""What the view "others" counts for in the blame for a channel that the inputs explain. By judgement."""
LEAST_SAY = 0.75
"""What the search's score is multiplied by, where the networks know the data better. Trial, on all."""
FEWEST_MAXIMA = 20
"""Blocks are shortened until the threshold rests on this many of their maxima. By judgement."""
LASTING = 0.7
"""The least share of the threshold that alarms if a score stays above it. Trial: 0.6 flagged drift."""
ALONE = 2.0
"""One member raises the alarm by itself at this many times its own threshold. Trial."""
