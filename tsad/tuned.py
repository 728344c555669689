"""The numbers that shape the default's scores and flags, each with its origin.

"Trial" means the groups wind, gas, hydraulic, gecco, heating and tep of the accuracy benchmark, unless it
names others. Four more numbers were chosen by trial, and stand in `training/presets/default.toml`.
"""

# Chosen by trial: the networks

FEATURES = 16
"""The most columns that one channel reads. 20 cost more and detect no more."""
WIDTH = 16
"""Of a curve's hidden layers. Twice as many gain little, at four times the work."""
CURVE_RATE = 5.0
"""The curves' learning rate, in times the recipe's. By the held-out loss, against 1."""
LEAST_GAIN = 0.02
"""By how much more features, or a curve, must lower the held-out loss: about 2% of the spread."""
OTHERS_GAIN = 0.1
"""The same for reading other channels, which pass their faults on. At 0.3 a turbine's power is missed."""
MEMORY_GAIN = 0.3
"""The same for slow means and the recurrent part, which echo a fault after it has ended."""
EXTRAPOLATION = 0.3
"""The share of a curve's slope that counts as unknown beyond the range of training. On rivers."""

# Chosen by trial: from errors to a member's score

KNEE = 6.0
"""In spreads: beyond it an error counts only by its logarithm. Against 3 and 20."""
WIDTHS = (1, 4, 16)
"""The rows over which errors are averaged. Adding 64 smears short faults."""
SLACK = 1 / 16
"""An average counts in full while each shorter one reaches as far. One over k times fewer rows is noisier,
and is first multiplied by 1 + k times this. With half as much, faint faults flicker."""
TAIL = 0.998
"""The quantile at which a bursty channel's errors are matched to a Gaussian's."""
OUTLYING = 1.5
"""Rows this many times beyond the usual 99th percentile are left out of a covariance."""
LEAST_VARIANCE = 0.5
"""Of an error, in spreads squared, however still its channel was in training."""
TRICKLE = 1 / 8
"""Of a small burst: from there on a bursting channel's scale is logarithmic. On generated water meters."""
DRIFT = 15.0
"""Scales the room for a level that wandered in a short training to wander on. On SKAB."""

# Chosen by trial: the search, on telemetry, ECGs and servers. Stored models are scored with the last two.

LONGEST_WINDOWS = (128, 512)
"""The range of its longest window, which otherwise spans two periods."""
BANK = 1024
"""The windows that it keeps of each length."""
LEAST_DISTANCE = 0.02
"""In standard deviations, and as a share of the channels' usual distance: a smaller one means nothing."""
LEAST_ODDNESS = 0.25
"""From the median normal window to the 99th percentile, however alike those of training were."""
SHARP_STRIDE = 8
"""A row this near an odd window's cause may be flagged with it."""
SUPPORT = 3
"""What a row gains for each unit by which the least of its windows passes the 99th percentile."""

# Chosen by trial: the ensemble and its threshold

LEAST_SAY = 0.75
"""What the search's score is multiplied by, where the networks know the data better. On all groups."""
BURSTY = 3.0
"""The burstiness from which the networks yield to the search. On servers, beside that of all other groups."""
LASTING = 0.6
"""The least share of the threshold that alarms if a score stays above it. Without it, drift alarms."""
UNDATED_SETTLING = (0.1, 2000)
"""Without dates an alarm settles after this share of the training rows, or all up to so many. On servers."""
ALONE = 2.0
"""One member raises the alarm by itself at this many times its own threshold."""

# Set by judgement, or taken from the literature

FREEDOM = 4.0
"""Of Student's t. The usual choice for robust regression (Lange, Little and Taylor 1989)."""
MEMORIES = (2, 8, 32, 128)
"""The time constants, in rows, of the running means on offer. The slowest is only of the inputs."""
LONGEST_DELAY = 128
"""In rows, after which a channel may follow its cause. As long as the slowest running mean."""
SCATTER = 0.75
"""Of the shortest half of the baseline's days, which widens a spread: one deviation, if they are Gaussian."""
NOISE_WIDTHS = (16, 64)
"""The rows over which the errors' jitter is averaged. 64 rows show a noise that has tripled."""
FEWEST_STARTS = 20
"""With this many stretches, training has seen how the machine starts."""
CLOCK_GAIN = 0.05
"""The share of some channel's variance, in values or in ranks, that a cycle of the clock must explain.
A delayed cause must explain as much of a channel's changes."""
BURSTING = 5.0
"""A resting channel bursts if its 99th percentile above rest is so many times its median."""
BLOCKS = 8
"""A statistic is usual if it is the median over so many blocks of time."""
EXPLAINED = 1.5
"""A view explains a channel if it divides its spread by this."""
LEAST_CREDIT = 0.01
"""What the view "others" counts for in the blame for a channel that the inputs explain."""
FEWEST_MAXIMA = 20
"""Blocks are shortened until the threshold rests on this many of their maxima."""
