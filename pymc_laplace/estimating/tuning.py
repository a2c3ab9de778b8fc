"""The constants of the search, each with its reason. `python -m benchmarks.sweep` tests them.

A gain or a tolerance is in log-likelihood. A step or a gap is in the coordinates of the search, in
which one unit is about a standard error of a coefficient, or a factor of e in a scale.
"""

# A model within all three takes about a millisecond to evaluate, so it can afford a wide search.
SMALL_ROWS, SMALL_SITES, SMALL_ENTRIES = 3000, 1000, 25_000

# The fit without effects
GLM_STEPS = 40  # a separated coefficient has gone far enough to show by then
GLM_FREE_STEPS = 4  # after these it leaves alone what a prior or another term will hold
SADDLE = 0.1  # how far it moves off a start at which a nonlinear `eta` has no slope
RESOLUTION = 1e-12  # of exact columns of length one, which tells the cube of a year from a square
PERFECT = 1e-6  # a discrete row whose log-probability is above minus this is fitted perfectly
FAINT = 1e-3  # a direction with less information about its rows' predictor is a ridge
NEAR_BOUND = 1 / 50  # a bound within 50 rough standard errors may be reached
VARIANCES = 1e-6, 4.0  # on a link scale: the first stays above zero, and the second is huge
LEAST_VARIANCE = 0.5  # weak data hide a variance from the moments, so it starts no lower

# Starts
HALVINGS = 40  # of a step that does not help; the last is lost in rounding
SIZE_STEPS = 60  # to solve for the variables that give the sizes; a start need not be exact
SHARE_LOGITS = -12.0, 4.0  # between these, a bounded variable still moves the likelihood
STOP_SLOPE = 0.05  # a start stays where its one bound leaves a size this much of a slope
CORRELATION = 0.5  # between copies next to each other in time: clear of 0 and of 1
APART = 1.5  # between the log-ranges of two like kernels in a sum, which else never separate
COLLINEAR = 0.01  # a least eigenvalue of a scaled design, below which its slopes are whitened
OVERLAP = 0.3  # of the groups' windows of a covariate, below which slopes get further starts
BANDS = 5.0  # times the map's width: a range at which a field is constant along that axis

# Coordinates
EDGE = 1e-6  # how close w comes to a boundary: a share of 1e-12 of the starting variance
FAINT_NOISE = 0.01  # of its start, below which a family's sd sets the units of the other sds
FELT = 0.5  # a change in the likelihood, as over one standard error
SHAPE_EDGE = 1e-4  # beyond it, a density with so large a shape is lost in rounding error
MAX_BEND = 5.0  # a unit of a coefficient changes the log of its curvature by no more than this

SHAPE_CLEARANCE, NOISE_CLEARANCE = (
    0.03,
    2e-3,
)  # for a Hessian: 2e-4 and 1e-6 of the starting variance
RHO_EDGE, RHO_CLEARANCE = 1e-3, 0.02  # the same for a correlation, as shares of its start's gap
RHO_FALL = 1e-4  # the rounding error of a mesh's likelihood at that edge
FAR_LOGIT = 12.0  # a rho that starts beyond it, for lags in seconds, is searched like a log-range

# BFGS
MAX_ITERATIONS = 400  # ten times what a hard model takes
MAX_STEP = 1.5  # in a scale or a range, which keeps the search off far plateaus
PROBE = 1e-3  # for the first curvature: far above the gradient's error, and small beside a step
LEAST_CURVATURE = 0.05  # a flatter direction would get steps that the line search must undo
ARMIJO, WOLFE = 1e-4, 0.9  # the usual conditions on the gain and the slope of a step
LINE_STEPS = 25  # they cover a range of 1e-8 in the length, or more
NOISE = 1e-3  # a predicted gain below this, that no step can realise, is rounding error
TOLERANCE_SMALL, TOLERANCE_LARGE = 1e-9, 1e-6  # 5e-5 and 1e-3 standard errors
MODE_LARGE = 1e-8  # a large model's mode, which spares a Newton step and moves no printed digit
TOLERANCE_VALUE = 1e-7  # where only the maximum's height counts, as in a profile
SAME = 1e-7  # two computations of one log-likelihood that differ by more have lost digits
ALL_DIGITS = 1e-13  # as a share of it, a difference that leaves enough of them for a Hessian
TOLERANCE_ROUGH = 1e-4  # for a run that only competes with others

# Several maxima
SCREENING = 1e-3  # the precision of the mode when starts are only ranked
GRID_COARSE, GRID_SMALL, GRID_MULTIMODAL = 2.5, 1.6, 1.1  # ratios of ranges: as fine as the peaks
PEAKS, PEAKS_MULTIMODAL = 2, 4  # of a scan, that get a run of their own
PEAK_DEPTH = 3.0  # the other parameters seldom lift a peak of a scan by more than this
SHARP, CLEAR = 0.5, 3.0  # a standard error, and so many from any boundary: no other start has won
ESCAPES = 3  # rounds of scans; each must find a higher maximum for the next to run
HIGHER = 1e-3  # a gain that is not the error of a rough run
DISTINCT = 0.01  # maxima further apart than this are not the same one
RUNNER_UP = 0.3  # a better method seldom reorders maxima that are further apart than this
REFEREE_DRAWS = 200  # enough for ELA to rank a true and a false maximum

# Boundaries
ON_EDGE = 1e-3  # a gap at which the gradient shows no way off the boundary
NEAR_EDGE = 0.05  # a gap at which the boundary may be the maximum
INSIDE = 0.3  # the gap to which a start is moved from a boundary
FREE_FALL = 1e-6  # a loss that is worth a value exactly on its boundary
KINK = 0.01  # a slope on a boundary, where a smooth likelihood has none
POLE_GAP, POLE_RISE = 2e-4, 0.5  # such a rise over such a gap means a likelihood without limit
LARGEST_SD = 1e3  # beside binary responses; their likelihood has reached its limit by then

# Rounds of REML's nodes, or of the h-likelihood. Each gains a digit or more.
MAX_ROUNDS = 50

# The change in an estimate's variance, per unit of a flat direction, at which it means nothing
ARBITRARY_ERROR = 0.1
