"""The constants of stopping and of success, each with its source or its reason.

Tolerances that are powers of the dtype's epsilon `ε` are given as their exponents.
"""

# Success with no `gtol`

MARGIN = 8
"""The decrease that remains may be this many times the error in the value. Over CUTEst, most minima
lie below 3 and most floors of valleys above 40."""
ROUNDINGS = 4
"""The error of `x`, in units of its last digit, since a step is a sum of several rounded terms."""
GRADIENT_DIGITS = 0.5
"""The share of the digits of `x` that is asked of a method that uses only gradients, since rounding
stops it sooner than Newton's. That excuses no more than the rounding of the first value."""
UNRESOLVED_SHARE = 1 / 16
"""A step is unresolved if the shift is over this share of the curvature along it. Over CUTEst in
float32, most minima lie below 1/30 and most floors of valleys above 1/12."""
SHIFT_GROWTH = 8
"""The factor between shifts, so that float32 reaches `√ε` in four factorisations."""
MAX_PRODUCTS = 50
"""The most Hessian products for a decrement. A short run of Newton's method takes as many."""
MAX_DIFFERENCES = 8
"""The most differences of the gradient for a decrement. Their errors would spoil a longer run."""
WIDE = 1e-3
"""The least relative length of a difference. Noise in the gradient would swamp a shorter one."""

# Success under constraints

TIGHT, FEASIBLE, STATIONARY = 0.75, 0.6, 0.5
"""Exponents of `ε` for the KKT conditions, relative to the terms that cancel in each. A run stops
at once on meeting `TIGHT`. `FEASIBLE` and `STATIONARY` judge one that has stalled, and are loose
enough for derivatives by differences."""
HOPELESS = 0.25
"""The exponent of `ε` for the relative slope below which a violation has stopped falling, though it
has no minimum."""
MAX_CANCELLATION = 100
"""Terms count up to this many times the gradient, so that huge multipliers loosen no test."""
IDLE = 10
"""Multipliers that shrink the gradient by no more than this factor are taken for rounding."""

# Success at a root

ROOT_REACH = 128
"""The probes that measure each equation's rounding move `x` by about this many roundings."""
LOPSIDED = 0.25
"""The share of its digits that an equation may lose to the rounding of a larger one."""
RUNAWAY = 1 / 3
"""If `x` has grown by this share of the digits, the residuals must have fallen by as many. Far
enough along a direction that they hardly depend on, the rounding of `x` would excuse any."""

# Noise (Moré and Wild 2011)

PROBES = 8
"""The points on a line: the fewest with which Moré and Wild found the noise reliably."""
WIDEST, NARROWING = 0.003, 16
"""The first spacing of the probes, as a share of the size of `x`, and the factor between spacings.
Several are needed: noise may look smooth from close by, and curvature hides faint noise from
afar."""
CHECKS = 2
"""The lines on which a doubted gradient is checked. Its error may be nearly normal to one."""
HUGE = 0.2
"""Beyond this power of the dtype's largest number, a variable's derivative may underflow."""
DEVIATIONS = 5
"""Two noisy values differ by at most about this many standard deviations."""
SHORT = 0.03
"""Over a step of this share of the size of `x`, a smooth function lies between its end slopes."""
FAINT = 1e-4
"""An ODE solver's error may be smooth, so that no probe finds it. Up to this share of the value,
slopes overrule values that keep contradicting them."""

# Progress

EXCURSION = 0.1
"""The share of one step's patience that a step uses up if it visibly changes the value. A
nonmonotone run may take many such steps without a new lowest value."""
CREEP = 1e-5
"""Along ReLU kinks a run can creep for ever, so a gain below this share of the value is none."""
PERSISTENCE = 10
"""The factor on the patience under a `gtol`, which a lucky rounding may still meet."""

# Saddles

SADDLE_PRODUCTS = 10
"""So many products find a negative eigenvalue that is a few percent of the largest, and add up to a
fifth to a short run."""
