"""The thresholds of `tree-qn`, each with its reason or its source.

A gain is the decrease that a model predicts. Noise is the gradient's squared error, in a gain's units.
"""

# The sum
NOISE_SHARE = 1e-4  # of the last gain. Less costs more bits than it saves rounds, and more the reverse.
MOST_MAGNIFIED = 30.0  # times that share, along a flat step. The step's slope is then right to a tenth.
LEAST_SIGNAL = 10.0  # times the noise. A smaller gain may be the noise's own, so the sum is refined first.
MOST_NOISE = 1e-2  # of the last gain. A noisier sum, as from few given bits, is refined before it is used.
ROUNDINGS = 4.0  # that a gradient is taken to be off by, relative to the size of the point

# The model
FEWEST_PAIRS, MOST_PAIRS = 5, 100  # Beyond these, fewer save little memory and more save few rounds.
PAIRS_WORK = 10_000_000  # pairs^2 times coordinates, which is the cost of a step that meets a constraint
LEAST_CURVATURE = 0.1  # of the predicted one (Powell 1978 has 0.2). So steps grow tenfold where f is flat.
SUBPROBLEM_TOLERANCE = 0.01  # of its first residual. The model itself is less accurate than that.
SUBPROBLEM_ITERATIONS = 100  # An unfinished step still descends.

# The line search, in slopes relative to the first (Hager and Zhang 2005)
STEEPEST_FALL, STEEPEST_RISE = -0.9, 0.8
LEAST_CUT = 0.1  # of the bracket, from either end
DEEP_CUT = 0.01  # where interpolation has failed, as at a barrier
MOST_TRIALS = 30  # By then the bracket is at rounding.
NULL_STEP_SLOPE = 10.0  # A steeper overshoot says more about a wall than about the curvature near the point.
MOST_NULL_STEPS = 3  # in a row. Only a search is sure to end.

# The multipliers
INNER_SHARE = 0.05  # of the outer gain, which the inner problem may leave ungained
OUTER_SHARE = 0.01  # of the multipliers' squared move: criterion B of Rockafellar 1976
MILD_PENALTY = 10.0  # Beyond it that share shrinks, or a growing penalty would magnify the errors for ever.
SLOW_MULTIPLIERS = 0.25  # of their last residual. Above it the penalty grows (Bertsekas 1982, section 2.2.5).
LEAST_PENALIZED = 1e4  # times the rounding. A smaller move is slow for no fault of the penalty.
PENALTY_GROWTH, PENALTY_CUT = 3.0, 5.0  # Unlike, so that the penalty cannot cycle.
CHEAP_SUBPROBLEM = 50  # rounds. After a dearer one the penalty stays, and the scale is measured again.
DRAGGING_SUBPROBLEM = 200  # rounds, after which a raised penalty is taken to be the cause

# The private variables
LOCAL_SHARE = 100.0  # times the tolerable noise, which a local solve may leave. Its bound is a worst case.
LOCAL_PAIRS_WORK = 25_000  # Local gradients cost no message, so more pairs take more time than they save.
LOCAL_ITERATIONS = 20  # of a subproblem, likewise
BLOCKED_STEP = 1e-6  # of a step. If the gradient fails even there, the local solve gives up.
MOST_LOCAL_PASSES = 1200  # in a round. The next one goes on from there.
PRIVATE_WEIGHT = 1e-3  # of the curvature, on the outer side. Less saves few rounds, and costs local steps.
UNFINISHED_ROUNDS = 10  # that such a round counts as, toward a subproblem that is dear or that drags

# The scaling
EVEN_CURVATURES = 30.0  # times or over the median. Within that, the pairs learn a better diagonal.
EVEN_COUPLING = 2.0  # likewise. Random probes resolve no less.
CURVATURE_SWEEPS, COUPLING_SWEEPS = 4, 2  # Each halves the exponent of what is left (Ruiz 2001).
RESCALING_FACTOR = 10.0  # A smaller change is not worth the loss of the pairs.
