"""The inference's free choices, in one place. None is a config key, and none should be critical.

`benchmarks/sensitivity.py` moves them all at random, to show what hangs on them. A *nat* is a
unit of natural log probability: odds of 20 to 1 are 3 nats. An *effective share* is the effective
sample size of weighted draws, over their number.
"""

# Work. Seconds are nominal: they are counted from operations, so timing never changes a belief.

WORK_AT_START = 0.7  # that an engine may spend on solving
WORK_PER_ROW = 5e-4  # that it earns with each reading
MOST_SAVED = 4.0  # and so, roughly, the longest that one update can take
WORK_PER_SEARCH = 0.1  # after which an update sends out no more climbs
WORK_PER_ESTIMATE = 4.0  # that an estimate may spend, if the engine has fallen behind
WORK_PER_POLISH = 0.3  # and if it has particles that it does not doubt

# Solving the window again.

SOLVE_GROWTH = 2.0  # it is solved whenever the count has grown by this factor
DOUBTED_GROWTH = 0.1  # and when in doubt, once it has this share of new rows
STRAYED = 2.0  # in doubt, if the estimate has moved this many sds more than chance would move it

# The search for modes.

STARTS_PER_UNKNOWN = 5  # climbs that set out together
FIRST_ROWS_PER_UNKNOWN = 10  # that they climb on, before the rows are doubled
CLIMBING_STEPS = 8  # at most, on each set of rows, and one more for each unknown
PATIENCE = 2  # searches in a row that must find nothing new; more for many unknowns
HOPELESS = 30.0  # nats behind the best climb, at which one is given up
FAINTEST_MODE = 12.0  # nats behind the best mode, at which one is dropped; times the dispersion
MOST_MODES = 8  # more than these are a comb, which particles hold better

# Particles.

PARTICLES_PER_UNKNOWN = 200  # but from 800 to 2,000 in all
RESAMPLE_BELOW = 0.5  # effective share
GENTLE_STEP = 0.4  # the effective share that one step of annealing keeps
USABLE_SHARE = 0.08  # the effective share at which importance sampling is believed
LONGEST_PATH = 48  # steps of drift that a particle holds, before they are folded into a mixture

# When Gaussians may stand for the posterior: its distance from them, as relative entropy in nats.

TOLERANCE_PER_UNKNOWN = 0.1  # without drift, where solving again wipes out the filter's errors
MOST_TOLERANCE = 0.5
STEADY_TOLERANCE = 0.15  # beside a drift, where errors in the steady unknowns are for good
DRIFTING_TOLERANCE = 2.0  # if all drift, which soon wipes errors out
STRAY_SHARE = 0.005  # of the posterior that the Gaussians may miss, or put past a constraint
WIDE = 0.4  # of the prior's sd: an unknown wider than this may still hide a line or a fringe

# Tracking a drift.

SLIP_SDS = 10.0  # how far a tracker on a curved formula may be off, without knowing it
SLIP_CHANCE = 0.005  # that it is: about the share of the time that a tracker is lost
BANK_NODES = 128  # for each steady unknown: values of them all, each with a filter of its own
BANK_WORN = 0.15  # their effective share, below which they are laid anew
BANK_DOUBT = 1.1  # and this much wider

# Noise and change.

UNDECLARED_OUTLIERS = 1e-9  # the share assumed, which sets a reading aside at about seven sigma
CERTAIN = 1e-5  # the chance below which excess scatter is taken as real
RECENT_ROWS = 256  # kept to judge the fit, and to restart from
FADING_ROWS = 2000.0  # over which older residuals fade from the fit
SUSPICION = 3.0  # nats of surprise at which designs start to check
ALARM = 7.0  # at which the window is solved again, and a change is looked for
MOVING = 12.5  # nats for a shift in one unknown, at which the same happens: five sigma
DECISIVE = 14.0  # nats by which "it changed" must beat "it is the same"

# The audit. Odds are those of a flaw against the config as written, before any data.

DRIFT_ODDS = 0.3  # shared among the unknowns, of which none has more than a third
TARGET_DRIFT_ODDS = 0.8  # shared among the targets, whose error bars must not miss one
SLOW_NOISE_ODDS = 0.1
MISSING_TERM_ODDS = 0.1  # shared among the terms
FIRST_JUMP = 0.03  # the jumps expected of a stream that has had none, as its length grows by e
QUIET_START = 100  # readings that a stream is taken to have had, for the rate of its jumps
OCCAM_WINDOW = 0.2  # of the best account's probability, below which one has no say
WARINESS = 3.0  # times its odds that a flaw weighs in an error bar: too narrow is the worse fault
LIKELY = 0.9  # the probability at which a drift or a jump is followed
DAMNING = 6.0  # nats of posterior odds against the config, at which its likeliest flaw is warned of
SURE = 0.99  # the probability at which a further flaw is
STAND_IN = 0.5  # the sd of a correction for a missing term, over its size: 2 sd from none at all
WHOLE_ROWS = 4096  # kept as they are, beside the recent ones
EVEN_BINS = 256  # that those are pooled into, and some more for the newest
OLD_BINS = 48  # for all older readings
GLANCE_EVERY = 32  # rows between looks for a shift, while all is well

# Designs.

CAUTION = 1.28  # they are made for a belief this much wider, as the greedy optimum loses lock
FOR_JUMPS = 0.12  # of the designs that are `checks`: those chosen to show a jump; the rest probe
FOR_JUMPS_IF_DRIFTING = 0.55  # a tracker that has slipped by a fringe is lost until the next
CHECK_JOURNEY = 4  # measurements over which the way to a check is taken to be paid off
TESTED = 0.25  # what one more probe may add to the knowledge of a term, for a run to stop
IN_DOUBT = 1e-4  # the probability down to which a model has a say in them
DISCRIMINATION = 3.0  # nats about the unknowns that one nat about the model is worth
