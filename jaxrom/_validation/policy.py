"""The numbers that steer `fit`, each with its reason.

Costs are counted and not timed, so that the same call gives the same model.
"""

# --- Memory

# The most bytes held by one run, by all training snapshots, or by all references.
BUDGET = 2**29
# A basis of a few hundred modes gains nothing from more snapshots than this.
TRAINING_SNAPSHOTS = 2400
# The saves of a training run, and the snapshots that a quadrature is fitted on.
SNAPSHOTS = 400
# An error over a run is known to a few percent from the first number of saves. Fewer
# saves allow longer steps, which must land on each.
FEWEST_SAVES = 50
MOST_SAVES = 400

# --- Validation runs

# The runs that choose a model: the corners of the range, where errors are largest, and a
# few cases inside it.
CORNERS = 8
INTERIOR = 4
# The runs that measure it. If 32 more all pass, about 1 in 40 later runs will not.
FEWEST_TESTS = 4
MOST_TESTS = 32
# They may take this many evaluations of an unknown, which is one to five seconds on a core.
TEST_EFFORT = 1e9
# A model that fails its tests is chosen again, with the worst of them among the choosing runs
# and with a goal that is lower by a share. Each such round draws new tests.
ROUNDS = 4
HARDEST = 4
TIGHTENING = 0.8
# Past this many tolerances, in a range that can resonate, new families learn from the misses.
RESONANT_MISS = 1.5
# The search for the worst case compares a model with one of so many times its size, and the next
# number more, which is twelve modes.
WITNESS_GROWTH = 2
WITNESS_EXTRA = 24

# --- Statistics

# Where paths part ways, each save is one more sample, so more of them are compared.
MOST_SAMPLES = 4000
# A short run has fewer, so that its saves may be up to this many steps apart, and steps as long.
SAMPLE_STRIDE = 100
# The runs that choose a model, and the first that measure it, over all cases.
CHOOSING_RUNS = 12
FIRST_RUNS = 16
# Moments take up to this many for each, which show a standard deviation to a few percent.
MOMENT_RUNS = 96
# Each case is measured on at least so many. Fewer are cut into stretches, to have any error at all.
FEWEST_PATHS = 4
STRETCHES = 8
# More are taken, up to this many in all and this many evaluations of an unknown: about a minute.
MOST_RUNS = 2048
STATISTICS_EFFORT = 5e10
# What is kept of each, with the work on it, takes as much memory as this many states.
STATES_A_RUN = 8
# Each look at the errors is a chance to be lucky, so the runs grow by at least this factor between
# two. A first estimate of the runs that are needed is rough, so they grow by at most the second.
LEAST_GROWTH = 1.5
MOST_GROWTH = 4
# No more are taken if even this many times the most would not do.
HOPELESS = 2
# A tolerance is met if each error is within it with this confidence. The worst error decides, so
# that is about the confidence in the whole.
CONFIDENCE = 0.99
# An error counts against a model only as far as it is there with this confidence.
DOUBT = 0.975
# Two independent runs differ by √2 times the scatter of one. Chance explains up to this many.
SCATTER = 2
# The search aims at this share of the tolerance, and leaves the rest to the sampling error.
STATISTICS_MARGIN = 0.5
# An error that leaves less than this share would take too many runs to confirm, and is a miss.
LEAST_ROOM = 0.2
# A step that is far too long can still have the right variance, but not the right spectrum or rate
# of crossings. So one step may change an output by this share of its standard deviation. That is
# ωΔt for a vibration, whose frequency is then 1% off.
RESOLUTION = 0.5
# Noise on this many channels is a heat bath, which keeps the modes that are left out in motion.
BATH = 16
# An output that reads up to this many directions of the state has them in its basis.
OUTPUT_MODES = 16

# --- Adjoints

# The runs whose adjoints a basis learns from, and those that choose, and then test, a gradient.
ADJOINT_RUNS = 8
# A field with more entries than this is an array over the system. Fewer are so many scalars.
FEW_ENTRIES = 4
# The error of a step grows with time, and a derivative weights late times. So the step of a model
# for gradients may take only this share of the tolerance.
GRADIENT_STEP_SHARE = 0.15
# Runs that are right show a derivative to a tenth, if a parameter moves them by so many tolerances.
# The second number is the share of their motion that is enough at any tolerance.
FELT = 10
PLAINLY_FELT = 0.5

# --- The size

# Multiples of eight fill a processor's vector units.
SIZES = (4, 8, 16, 24, 32, 40, 48, 64, 80, 96, 128, 160, 192, 224, 256, 384, 512, 768)
# One mode can seldom follow a path, but it may well have the right statistics.
SMALLEST = 2
# The choosing runs are only a sample, so the search aims at this share of the tolerance.
MARGIN = 0.9
# A frame whose drift was fitted to those runs does better on them than on others, so its
# error there counts as this many times larger.
OVERFITTING = 1.2
# A model's error is seldom below this many times that of projecting on its basis.
GALERKIN_LOSS = 3
# Near a steady state, what is left out hardly acts on the rest, and the two are alike.
STEADY_LOSS = 1.2
# A family is given up once so many sizes in a row have kept this share of its least error.
PATIENCE = 4
STAGNATION = 0.8
# Trying one more model costs about five seconds. From this many unknowns times steps on,
# the dozen full runs take over ten, so two more models at most double the time.
COSTLY = 2e8
# The share of the tolerance that a quadrature may miss by. The phase of a wave gathers that
# error over the whole run. A damped structure forgets it, so it starts with fewer points.
WAVE_SLACK = 1 / 200
STRUCTURE_SLACKS = (1 / 10, 1 / 25, 1 / 40, 1 / 55, 1 / 70, 1 / 85, 1 / 100)
# A costly job also tries this many times the slack.
FEWER_POINTS = 4
# A tolerance above this does not loosen the quadrature further, or the model turns unstable.
LOOSEST = 0.1

# --- The step

# A longer step may bring the error up to this share of the tolerance, or to so many times
# what it was. Where the size misses the tolerance, it may add the last share.
STEP_MARGIN = 0.7
STEP_GROWTH = 1.15
STEP_GROWTH_PAST = 1.05
# Two steps are both tried only if one is this many times the other.
STEP_SPACING = 1.15
# An explicit step is taken only if one this much longer is stable too, since other runs may
# be wilder. A run is unstable if it goes so many times as far as the full model.
HEADROOM = 1.25
UNSTABLE = 4
# A condensed model steps by at most this share of its shortest period, which stretching shortens.
ALIASING = 0.8
# Where the noise's own step is too long, it is cut into at least so many pieces, and then as many
# again. Beyond the second number, a few implicit pieces cost less than the explicit ones.
FEWEST_PIECES, MOST_PIECES = 4, 64
# A step that can resonate is compared with a shorter one on this many more cases. Moments take the
# second number of paths for each.
RESONANCE_PROBES = 32
PROBE_PATHS = 8
# They may differ by this share of what the model's own error leaves of the tolerance, if the two
# add up as squares. They do not quite, since both hold a drift of phase.
RESONANCE_SHARE = 0.75
# The loop around a step costs as much as this many multiplications.
LOOP_COST = 500
# What an iteration leaves adds up over the steps, and is kept to this share of the goal.
ITERATION_SHARE = 0.01

# --- Trust

# A reduced coordinate may stray this many times as far as in any validated run.
REACH = 1.5
# Statistics take far more paths than were validated, and so meet rarer peaks.
STATISTICS_REACH = 2.0
# The whole amplitude may be this many times the largest at which the full model was run. Other
# saves meet other peaks of the same motion. For statistics it is the second number.
AMPLITUDE_MARGIN = 1.1
STATISTICS_AMPLITUDE_MARGIN = 1.25
# Other outputs are judged on so many of the worst runs, at so many saves of each. They take at most
# the last number of bytes, as far as a quarter of those runs and saves allows.
KEPT_RUNS = 8
KEPT_SAVES = 48
KEPT_BYTES = 2**24
# A start may differ from the validated ones by this share of each coordinate's reach, and
# lie outside their range by this share of it.
START_SLACK = 0.05
START_MARGIN = 0.1
# What the basis misses of a start may be this share of the tolerance, since an unstable flow
# makes it grow unseen.
START_LOSS = 0.1
# A shorter run moves less, so its relative error may be larger. It is trusted up to this many
# tolerances. The first half, quarter and so on of each run are measured, this many times.
SHORT_RUN_ERROR = 2.5
HALVINGS = 4

# --- Condensing

# The linear response is run on so many corners of the range, and on so many draws at least.
MODAL_CORNERS = 8
MODAL_RUNS = 4
# For statistics it stops after about this many steps, which take a second or two a run.
RANKING_STEPS = 100_000
# The modes that are found at first. They are doubled, up to the second number, until the highest
# quarter of them holds less than the share of the tolerance that follows.
FIRST_MODES = 40
MOST_MODES = 160
MODAL_TAIL = 0.2
# Noise with more channels than this is a bath, which stirs every mode.
MOST_LOADS = 32
# The numbers of modes on a manifold. Beyond the last, a linear basis with sample points is cheaper.
MANIFOLD_SIZES = (1, 2, 3, 4, 6, 8, 12, 16, 20, 24, 32, 40, 48)
# At least so many modes are paired with all the others. More are, until the rest hold less than
# this share of the motion.
FEWEST_LEADING = 4
LESSER = 0.03
# A step takes about the square of the number of pairs in multiplications. It may take this many for
# each entry of the full state, where a step of the full model takes as long as a hundred.
QUARTIC_WORK = 20
# `condense` allows the first number of pairs on any mesh, and the second on none.
CHEAP_PAIRS = 80
MOST_PAIRS = 400
# A model's error is about this many times what its modes leave out, and the second number more for
# each radian of nonlinear phase, up to the third. These only pick the size that is tried first.
MANIFOLD_LOSS = 2
FEEDBACK = 2
MOST_LOSS = 25
# An error is forgotten after this many times the time in which a free vibration decays.
MEMORY = 1.5
# A term is left out where that would cost less than this share of the tolerance.
UNFELT = 0.1
# The bases that are learned from short runs when no manifold will do, and their largest size.
ENRICHMENTS = 2
MOST_ENRICHED = 128
# A model that needs Newton's method gets it up to this size, and beyond that if another model has
# come within so many tolerances.
SMALL_STIFF = 16
NEAR = 4
# The next is learned only if the last could not hold this share of the tolerance.
LACKING = 0.3

# --- The estimate

# The short runs may take this many evaluations of an unknown, which is two to ten seconds.
WINDOW_EFFORT = 4e8
# There are at least the first number of them, and at most the second.
WINDOWS = 2
MOST_WINDOWS = 6
# Each is at least so many typical periods long, to meet every phase of the motion. There are more
# of them once they reach the second length.
WINDOW_PERIODS = 1.25
LONG_WINDOW = 4
# The saves of each. A basis may be learned from them.
WINDOW_SAVES = 64
# They iterate to this share of the tolerance, unless the user gave the integrator.
WINDOW_RTOL = 3e-3
# A step resolves the motion if that turns by no more than this many radians in it.
RESOLVED = 0.12
# The rival is not credited with a step that is more than this many times as long as that.
MOST_RIVAL_STEP = 4
# Its step is judged on this many runs, of which the first are at the corners of the range.
RIVAL_RUNS = 8
# The whole runs of the model over which a drift is followed. The worst of them stands for the
# worst that a user is likely to meet.
ESTIMATE_RUNS = 32
# A step alone may cost this share of the tolerance. A rare run is far more sensitive than the worst
# of those, and a shorter step is the cheapest margin against it.
STEP_SHARE = 0.55
# A costly full model runs whole only where the model differs from a larger one by this share of the
# tolerance.
IN_DOUBT = 0.5
# Only the worst few of those are lifted, at so many saves.
JUDGED_RUNS = 3
JUDGED_SAVES = 48
# A model that is off by more than this share of its frequencies is of no use, however it runs.
MOST_DETUNING = 0.3
# No sampled model has its frequencies right to less than this share. If that alone would leave runs
# far past the tolerance, the search ends. A model can show so if it misses less than the second.
LEAST_DETUNING, LIKE_THE_TRUTH = 1e-4, 0.3
# A drift that grows to this many times its causes is put down to the length of the run.
CHAOTIC = 10
