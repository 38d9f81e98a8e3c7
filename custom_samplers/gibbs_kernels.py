"""The compiled Gibbs updates for PG, IG, EH and IGEH.

They share one file because Numba's cache does not notice a change to a callee in another.

The state is ``theta`` and the rows of ``units``. ``theta`` holds the logs of ``alpha``, of the
scale (``beta`` or ``typical_rate``, whichever has the hyperprior), of ``gamma`` and of ``w``, then
the coefficients, so that its entries are independent a priori. Under IGEH each unit belongs to the
IG bulk or the EH tail, and takes that part's updates. A sweep is a list of update codes.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit, types
from numba.extending import intrinsic

from countshrink.custom_samplers.compiling import kernel, vectorised
from countshrink.custom_samplers.special_kernels import fast_exp, softplus_rest
from countshrink.models.observations import Array

Generator = np.random.Generator
# What Python never calls needs no wrapper, which saves time in compiling.
_INNER: Any = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
inner = njit(**_INNER)
# Reordering lets the sums over units use vector instructions.
summing = njit(**_INNER, fastmath={"reassoc", "contract", "nsz"})

PG, IG, EH, IGEH = range(4)
#: Positions in ``theta``.
ALPHA, SCALE, GAMMA, W, COEF = range(5)
#: The rows of ``units``. IS_EH is 1 where ``u`` follows EH. The last two are scratch.
LOG_U, LOG_LAM, LOG_ETA, LOG_V, IS_EH, HELD, MOVED = ROWS = range(7)
FAMILIES = "Gamma LogNormal LogUniform Uniform Beta HalfCauchy HalfNormal InverseGamma".split()  # noqa: SIM905

# The paper's updates, then IGEH's weight and each unit's part.
DRAW_ALPHA, DRAW_LAM, DRAW_BETA, DRAW_COEF, DRAW_GAMMA, DRAW_V, DRAW_U, DRAW_W, DRAW_PART = range(9)
# Moves with the rates integrated out. WALK_U moves each ``log u``. The next two move the scale and
# the coefficients, holding ``u`` or ``eta u / beta``.
WALK_U, SHIFT_MEANS, SHIFT_U = range(9, 12)
# Slice moves with the rates integrated out: ``alpha`` with ``beta``; ``gamma``, holding each
# ``u``'s prior quantile; ``gamma``, holding ``u / beta``.
SLIDE_ALPHA, SLIDE_GAMMA_QUANTILES, SLIDE_GAMMA_MEANS = range(12, 15)
# Slice moves that hold the rates. An IG ``u`` is integrated out, and an EH ``u`` keeps its
# standardised distance from the rate. They move ``alpha`` with ``beta``; ``gamma`` alone; ``gamma``
# with ``beta``; and along the ridge on which ``alpha`` and ``gamma`` trade places.
SLIDE_NOISE, IG_GAMMA, IG_SPREAD, IG_RIDGE = range(15, 19)

#: Customers from this one on stay out of the table counts, which bounds their cost.
SEATS = 512


class Problem(NamedTuple):
    """The data and the hyperpriors."""

    kind: int
    typical: bool  # Whether the scale is typical_rate.
    y: Array
    log_exposure: Array
    X: Array
    x_mean: Array
    distinct: Array  # The distinct counts, and
    repeats: Array  # how many units have each.
    reach: Array  # reach[j] units have a count of j + 1 or more, for j < SEATS.
    free: Any  # Which of theta's first four entries move, and whether the coefficients do.
    hyperpriors: Array  # A row for each of those four: its family's index and two parameters.
    coef_mean: Array
    coef_sd: Array


@intrinsic
def _split(typing_context: Any, value: Any) -> Any:
    """A positive number's binary exponent, and its mantissa from 1 to 2."""
    pair = types.UniTuple(types.float64, 2)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wide, narrow = (context.get_value_type(t) for t in (types.int64, types.int32))
        bits = builder.bitcast(args[0], wide)
        exponent = builder.sub(builder.trunc(builder.lshr(bits, wide(52)), narrow), narrow(1023))
        mantissa = builder.or_(builder.and_(bits, wide(2**52 - 1)), wide(1023 << 52))
        parts = [builder.sitofp(exponent, args[0].type), builder.bitcast(mantissa, args[0].type)]
        return context.make_tuple(builder, pair, parts)

    return pair(types.float64), generate


@vectorised
def fast_log(x: float) -> float:
    """``log(x)`` for a positive ``x``, in a form that lets a loop be vectorised."""
    exponent, mantissa = _split(x)
    return exponent * math.log(2.0) + softplus_rest(mantissa - 1.0)


@vectorised
def exp_rest(x: float) -> float:
    """``exp(x) - 1 - x``, with its digits kept near 0."""
    series = 1 / 120 + x * (1 / 720 + x * (1 / 5040 + x * (1 / 40320)))
    series = x * x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * series)))
    direct = fast_exp(x if x < 690.0 else 690.0) - 1.0 - (x if x < 690.0 else 0.0)
    return series if abs(x) < 0.1 else direct


@vectorised
def softplus(x: float) -> float:
    return (x if x > 0.0 else 0.0) + softplus_rest(fast_exp(-abs(x)))


@inner
def log_gamma_variate(rng: Generator, shape: float) -> float:
    """The log of a ``Gamma(shape, 1)`` draw, which itself underflows for a small shape."""
    if shape >= 1.0:
        return math.log(rng.standard_gamma(shape))
    return math.log(rng.standard_gamma(shape + 1.0)) - rng.standard_exponential() / shape


@kernel
def log_gig_variate(rng: Generator, p: float, log_a: float, log_b: float) -> float:
    """The log of a draw from the density ``u^(p - 1) exp(-(a u + b / u) / 2)``.

    That log is log-concave, so Devroye's (2014) envelope serves: flat, with two tangent tails.
    """
    sign = 1.0
    if p < 0:
        sign, p, log_a, log_b = -1.0, -p, log_b, log_a
    omega = math.exp(max(0.5 * (log_a + log_b), -600.0))
    # About its mode, the log density is -up (e^x - 1 - x) - down (e^-x - 1 + x).
    up = 0.5 * (p + (math.sqrt(p * p + omega * omega) if p > 1e-100 else omega))
    down = 0.25 * omega * (omega / up)
    span = 1 / (up + down) + math.sqrt(2 / (up + down))
    grow = 1 + span
    shrink = math.exp(min(span, 600.0))
    left = min(span, 600.0)
    if down * shrink > 4:
        shrink = min(shrink, 1 + 1 / down + math.sqrt(2 / down))
        left = math.log(shrink)
    right = math.log(grow)
    fall_right = up * span + down * span / grow
    fall_left = up * (1 - 1 / shrink) + down * (shrink - 1)
    end = right - (up * (span - right) + down * (right - span / grow)) / fall_right
    start = (up * (1 / shrink - 1 + left) + down * (shrink - 1 - left)) / fall_left - left
    while True:
        pick = rng.random() * (end - start + 1 / fall_right + 1 / fall_left)
        x, depth = start + pick, 0.0
        if x > end:
            depth = rng.standard_exponential()
            x = end + depth / fall_right if x < end + 1 / fall_right else start - depth / fall_left
        e = math.exp(x)
        # NaN parameters are accepted, so that they cannot hang the loop.
        if not up * (e - 1 - x) + down * (1 / e - 1 + x) - depth > rng.standard_exponential():
            return sign * (x + math.log(2 * up) - log_a)


@kernel
def table_count(rng: Generator, reach: Array, alpha: float) -> int:
    """The sum of the units' table counts. Customer ``j`` opens a table w.p. alpha / (alpha + j)."""
    total = 0
    for j in range(len(reach)):
        # Skip from one rare outcome to the next. Their number is binomial.
        opens = alpha / (alpha + j)
        rate = math.log1p(min(alpha / j, j / alpha))
        rare, seen = 0, 1 + np.floor(rng.standard_exponential() / rate)
        while seen <= reach[j]:
            rare += 1
            seen += 1 + np.floor(rng.standard_exponential() / rate)
        total += rare if opens < 0.5 else int(reach[j]) - rare
    return total


@inner
def log_rising(y: float, alpha: float) -> float:
    """``log(Gamma(y + alpha) / y!)``. Two log gammas near 1e13 would differ by noise."""
    n, a = y + 1.0, alpha - 1.0
    if y < 1e4:
        return math.lgamma(y + alpha) - math.lgamma(n)
    return a * (math.log(n) - 1) + (n + a - 0.5) * math.log1p(a / n) + (1 / (n + a) - 1 / n) / 12


@inner
def log_hyperprior(row: Array, v: float) -> float:
    """The unnormalised log density of the log of a hyperparameter."""
    family, a, b, x = row[0], row[1], row[2], math.exp(v)
    if abs(v) > 600:
        return -np.inf
    if family == 0:
        return a * v - b * x
    if family == 1:
        return -0.5 * ((v - a) / b) ** 2
    if family <= 3:
        return (family - 2) * v if a < x < b else -np.inf
    if family == 4:
        return a * v + (b - 1) * math.log1p(-x) if x < 1 else -np.inf
    if family == 5:
        return v - math.log1p((x / a) ** 2)
    if family == 6:
        return v - 0.5 * (x / a) ** 2
    return -a * v - b / x


@inner
def log_prior(m: Problem, theta: Array) -> float:
    total = 0.0
    for k in range(COEF):
        if m.free[k]:
            total += log_hyperprior(m.hyperpriors[k], theta[k])
    for j in range(len(m.coef_sd)):
        total -= 0.5 * ((theta[COEF + j] - m.coef_mean[j]) / m.coef_sd[j]) ** 2
    return total


@inner
def log_beta(m: Problem, theta: Array) -> float:
    if not m.typical:
        return theta[SCALE]
    total = theta[ALPHA] - theta[SCALE] - (theta[GAMMA] if m.kind == EH else 0.0)
    for j in range(len(m.x_mean)):
        total += m.x_mean[j] * theta[COEF + j]
    return total


@inner
def aim_beta(m: Problem, theta: Array, target: float) -> None:
    """Set the scale, if it is free, so that ``log beta`` is ``target``."""
    if m.free[SCALE]:
        theta[SCALE] += (target - log_beta(m, theta)) * (-1.0 if m.typical else 1.0)


@inner
def assign(target: Array, source: Array) -> None:
    """``target[:] = source``, which takes Numba seconds to compile."""
    for i in range(len(source)):
        target[i] = source[i]


@inner
def fill_log_eta(m: Problem, theta: Array, log_eta: Array) -> None:
    for i in range(len(log_eta)):
        total = m.log_exposure[i]
        for j in range(m.X.shape[1]):
            total += m.X[i, j] * theta[COEF + j]
        log_eta[i] = total


@vectorised
def log_count(x: float, y: float, alpha: float) -> float:
    """The negative binomial's log kernel at ``x = log(eta u / beta)``."""
    return (-alpha if x > 0.0 else y) * x - (y + alpha) * softplus_rest(fast_exp(-abs(x)))


@vectorised
def log_ig(t: float, gamma: float) -> float:
    """IG's log density of ``log u``, without its constant."""
    return -gamma * exp_rest(-t)


@inner
def log_ig_constant(gamma: float) -> float:
    return gamma * (math.log(gamma) - 1) - math.lgamma(gamma)


@vectorised
def log_eh(t: float, gamma: float) -> float:
    """EH's log density of ``log u``, without its constant, ``log gamma``."""
    rest = softplus_rest(fast_exp(-abs(t)))
    below, above = (0.0, t) if t > 0.0 else (t, 0.0)
    return below - rest - (1 + gamma) * fast_log(1 + above + rest)


@inner
def eh_gamma(m: Problem, theta: Array) -> float:
    return math.exp(theta[GAMMA]) if m.kind == EH else 1.0


@inner
def log_gamma_mean(log_shape: float) -> float:
    """Roughly the mean of the log of a gamma variate whose own mean is 1."""
    shape = math.exp(log_shape)
    return math.log1p(0.5 / shape) - 1 / shape


@inner
def log_gamma_sd(log_shape: float) -> float:
    """Roughly its deviation."""
    shape = math.exp(log_shape)
    return math.sqrt(1 / (shape + 0.5) + 1 / shape**2)


@inner
def displace(m: Problem, move: int, d: float, theta: Array, new: Array) -> None:
    """Put ``theta`` in ``new``, moved a distance ``d`` along a curve that keeps volume."""
    assign(new, theta)
    b = log_beta(m, theta)
    if move == DRAW_BETA:
        b += d
    elif move == DRAW_ALPHA or move == SLIDE_ALPHA or move == SLIDE_NOISE:  # noqa: SIM109
        new[ALPHA] += d
    elif move == DRAW_W:
        new[W] += d
    elif move == IG_RIDGE:
        # log(alpha / gamma) grows by d while 1 / alpha + 1 / gamma stays.
        ratio = theta[ALPHA] - theta[GAMMA]
        new[ALPHA] += softplus(ratio + d) - softplus(ratio)
        new[GAMMA] = new[ALPHA] - ratio - d
    else:
        new[GAMMA] += d
    if move >= SLIDE_ALPHA and move != IG_GAMMA:
        # Let beta follow, so that the typical rate stays.
        b += new[ALPHA] - theta[ALPHA]
        if m.kind == EH:
            b -= new[GAMMA] - theta[GAMMA]
        if move >= SLIDE_NOISE:
            b += log_gamma_mean(new[ALPHA]) - log_gamma_mean(theta[ALPHA])
            b -= log_gamma_mean(new[GAMMA]) - log_gamma_mean(theta[GAMMA])
    aim_beta(m, new, b)


@summing
def log_along(
    m: Problem, move: int, old: Array, new: Array, units: Array, shape: float, rate: float
) -> float:
    """The log target of a slice move at ``new``. The ``log u`` that go with it land in MOVED."""
    total = log_prior(m, new)
    if total == -np.inf:
        return total
    t, log_lam, log_eta = units[LOG_U], units[LOG_LAM], units[LOG_ETA]
    is_eh, held, moved, y = units[IS_EH], units[HELD], units[MOVED], m.y
    alpha, gamma, b, n = math.exp(new[ALPHA]), math.exp(new[GAMMA]), log_beta(m, new), len(t)
    if move == DRAW_BETA:
        return total + shape * b - math.exp(b + rate)
    if move == DRAW_W:
        return total + shape * new[W] + rate * math.log1p(-math.exp(new[W]))
    if move == DRAW_GAMMA:
        return total + shape * new[GAMMA] - rate * gamma
    if move == DRAW_ALPHA:
        for k in range(len(m.distinct)):
            seated = min(np.floor(m.distinct[k]), SEATS)
            if m.distinct[k] > seated:
                rest = log_rising(m.distinct[k], alpha) - math.lgamma(seated + alpha)
                total += m.repeats[k] * rest
        return total + shape * new[ALPHA] - rate * alpha
    if move >= SLIDE_NOISE:
        # Under IG, beta lam / gamma is beta prime. Under EH the noise is the log of lam over its
        # conditional mean, and its negative has IG's density.
        mean, sd, tail = log_gamma_mean(new[ALPHA]), log_gamma_sd(new[ALPHA]), eh_gamma(m, new)
        eh_constant = log_ig_constant(alpha) + math.log(sd)
        ig_constant = math.lgamma(alpha + gamma) - math.lgamma(alpha) - math.lgamma(gamma)
        shift = b - new[ALPHA]
        for i in range(0 if m.kind == IG else n):
            noise = mean + sd * held[i]
            to = log_lam[i] + shift - noise
            term = eh_constant + log_ig(-noise, alpha) + log_eh(to, tail)
            total += term if is_eh[i] else 0.0
            moved[i] = to
        shift = b - new[GAMMA]
        for i in range(0 if m.kind == EH else n):
            term = ig_constant + log_count(log_lam[i] + shift, alpha, gamma)
            total += 0.0 if is_eh[i] else term
        return total
    if move == SLIDE_GAMMA_MEANS:
        shift = b - log_beta(m, old)
        total += n * new[GAMMA]
        for i in range(n):
            moved[i] = t[i] + shift
            total += log_eh(moved[i], gamma)
        return total
    if move == SLIDE_ALPHA:
        for k in range(len(m.distinct)):
            total += m.repeats[k] * log_rising(m.distinct[k], alpha)
        total -= n * math.lgamma(alpha)
        assign(moved, t)
    elif m.kind == EH:
        for i in range(n):
            log1p_u = held[i] / gamma + exp_rest(held[i] / gamma)
            log_u = fast_log(log1p_u + exp_rest(log1p_u))
            moved[i] = log1p_u if log1p_u > 40 else log_u
    else:
        mean, sd = -log_gamma_mean(new[GAMMA]), log_gamma_sd(new[GAMMA])
        constant = log_ig_constant(gamma) + math.log(sd)
        for i in range(n):
            stays, to = t[i], mean + sd * held[i]
            term = constant + log_ig(to, gamma)
            moved[i] = stays if is_eh[i] else to
            total += 0.0 if is_eh[i] else term
    for i in range(n):
        total += log_count(log_eta[i] + moved[i] - b, y[i], alpha)
    return total


@inner
def slide(
    rng: Generator, m: Problem, move: int, theta: Array, units: Array, shape: float, rate: float
) -> None:
    """One slice update (Neal 2003) in a window of random width, which needs no tuning."""
    t = units[LOG_U]
    if move == SLIDE_GAMMA_QUANTILES:
        gamma = math.exp(theta[GAMMA])
        mean, sd = -log_gamma_mean(theta[GAMMA]), log_gamma_sd(theta[GAMMA])
        for i in range(len(t)):
            units[HELD, i] = (
                gamma * math.log1p(softplus(t[i])) if m.kind == EH else (t[i] - mean) / sd
            )
    elif move >= SLIDE_NOISE:
        mean = log_gamma_mean(theta[ALPHA]) + theta[ALPHA] - log_beta(m, theta)
        sd = log_gamma_sd(theta[ALPHA])
        for i in range(len(t)):
            units[HELD, i] = (units[LOG_LAM, i] - t[i] - mean) / sd
    level = log_along(m, move, theta, theta, units, shape, rate) - rng.standard_exponential()
    wide = move < SLIDE_ALPHA or rng.random() < 0.2
    width = 10.0 if wide else (60 if move == SLIDE_NOISE else 12) / math.sqrt(len(t))
    if move == IG_RIDGE:
        width = 30.0
    low = -width * rng.random()
    high = low + width
    new = np.empty(len(theta))
    while high - low > 1e-12:
        d = low + (high - low) * rng.random()
        displace(m, move, d, theta, new)
        if log_along(m, move, theta, new, units, shape, rate) > level:
            assign(theta, new)
            # Where an IG u was integrated out, it is drawn again before anything reads it.
            if move > SLIDE_ALPHA and (move < SLIDE_NOISE or m.kind != IG):
                assign(t, units[MOVED])
            return
        low, high = (d, high) if d < 0 else (low, d)


@summing
def walk_u(rng: Generator, m: Problem, theta: Array, units: Array) -> None:
    """Metropolis steps for each ``log u``. Given its rate, ``u`` hardly moves if alpha is large."""
    alpha, gamma, b = math.exp(theta[ALPHA]), math.exp(theta[GAMMA]), log_beta(m, theta)
    tail, bulk = eh_gamma(m, theta), 1 / log_gamma_sd(theta[GAMMA]) ** 2
    t, log_eta, is_eh, y = units[LOG_U], units[LOG_ETA], units[IS_EH], m.y
    steps, slack = units[HELD], units[MOVED]
    for _ in range(3):
        for i in range(len(y)):
            # No step is wasted on a very short distance.
            z = 2 * rng.random() - 1
            steps[i], slack[i] = z + math.copysign(0.4, z), rng.standard_exponential()
        for i in range(len(y)):
            steps[i] *= 2.4 / np.sqrt((0.3 if is_eh[i] else bulk) + y[i] * alpha / (y[i] + alpha))
            x = log_eta[i] - b + t[i]
            slack[i] += log_count(x + steps[i], y[i], alpha) - log_count(x, y[i], alpha)
        for i in range(0 if m.kind == IG else len(y)):
            gain = log_eh(t[i] + steps[i], tail) - log_eh(t[i], tail)
            slack[i] += gain if is_eh[i] else 0.0
        for i in range(0 if m.kind == EH else len(y)):
            gain = log_ig(t[i] + steps[i], gamma) - log_ig(t[i], gamma)
            slack[i] += 0.0 if is_eh[i] else gain
        for i in range(len(y)):
            t[i] += steps[i] if slack[i] > 0 else 0.0


@inner
def draw_parts(rng: Generator, m: Problem, theta: Array, units: Array) -> None:
    """Draw each IGEH unit's part given ``u``, then propose the other part with a new ``u``.

    A narrow bulk is out of reach of the first alone. The second proposes a bulk ``u`` from its
    prior, and a tail ``log u`` from a logistic distribution at the likelihood's peak.
    """
    alpha, gamma, b = math.exp(theta[ALPHA]), math.exp(theta[GAMMA]), log_beta(m, theta)
    log_odds, constant = theta[W] - math.log1p(-math.exp(theta[W])), log_ig_constant(gamma)
    for i in range(len(m.y)):
        t, y, shift = units[LOG_U, i], m.y[i], units[LOG_ETA, i] - b
        is_eh = (
            rng.random() * (1 + math.exp(constant + log_ig(t, gamma) - log_odds - log_eh(t, 1.0)))
            < 1
        )
        peak = math.log((y + 0.5) / alpha) - shift
        width = 0.7 * math.sqrt(1 / (y + 0.3) + 1 / alpha)
        if is_eh:
            bulk, tail = theta[GAMMA] - log_gamma_variate(rng, gamma), t
        else:
            bulk, tail = t, peak + width * math.log(1 / rng.random() - 1)
        log_proposed = log_count((tail - peak) / width, 1.0, 1.0) - math.log(width)
        gain = log_odds + log_eh(tail, 1.0) - log_proposed
        gain += log_count(shift + tail, y, alpha) - log_count(shift + bulk, y, alpha)
        if (-gain if is_eh else gain) > -rng.standard_exponential():
            is_eh = not is_eh
        units[LOG_U, i], units[IS_EH, i] = tail if is_eh else bulk, is_eh


@inner
def expand(m: Problem, move: int, old: Array, new: Array, units: Array, out: Array) -> float:
    """The log target over the scale and the coefficients at ``new``, and its quadratic expansion.

    With that expansion's precision factored as ``L L'``, ``out`` gets ``L`` and, as its last row,
    Newton's step. The shifts of ``log(eta / beta)`` land in MOVED.
    """
    k = 1 + len(m.coef_sd)
    alpha, gamma, tail = math.exp(new[ALPHA]), math.exp(new[GAMMA]), eh_gamma(m, new)
    b, total = log_beta(m, old), log_prior(m, new)
    if total == -np.inf:
        return total
    # The paper's step holds beta and the rates, so there the covariates are not centred.
    holds_rates = move == DRAW_COEF
    row, slopes = np.zeros(k), np.zeros(k)
    row[0] = (1.0 if m.typical else -1.0) if m.free[SCALE] and not holds_rates else 0.0
    centring = 1.0 if m.typical and not holds_rates else 0.0
    for j in range(k):
        for h in range(k):
            out[j, h] = 0.0
    for i in range(len(m.y)):
        shift = row[0] * (new[SCALE] - old[SCALE])
        if m.free[COEF]:
            for j in range(1, k):
                row[j] = m.X[i, j - 1] - centring * m.x_mean[j - 1]
                shift += row[j] * (new[COEF + j - 1] - old[COEF + j - 1])
        units[MOVED, i], y = shift, m.y[i]
        if holds_rates:
            weight = math.exp(units[LOG_ETA, i] + units[LOG_LAM, i] + shift)
            total, slope = total + y * shift - weight, y - weight
        elif move == SHIFT_MEANS:
            x = units[LOG_ETA, i] + units[LOG_U, i] - b + shift
            small = math.exp(-abs(x))
            total -= (y + alpha) * math.log(1 + small) + (alpha * x if x > 0 else -y * x)
            slope = (y * small - alpha if x > 0 else y - alpha * small) / (1 + small)
            weight = (y + alpha) * small / (1 + small) ** 2
        elif not units[IS_EH, i]:
            t = units[LOG_U, i] - shift
            weight = gamma * math.exp(-t)
            total, slope = total - gamma * t - weight, gamma - weight
        else:
            t = units[LOG_U, i] - shift
            log1p_u = softplus(t)
            share = math.exp(t - log1p_u)
            pull = (1 + tail) * share / (1 + log1p_u)
            total += t - log1p_u - (1 + tail) * math.log(1 + log1p_u)
            slope = pull + share - 1
            weight = max((share + pull) * (1 - share) - pull * share / (1 + log1p_u), 0.01)
        for j in range(k):
            slopes[j] += slope * row[j]
            for h in range(j + 1):
                out[j, h] += weight * row[j] * row[h]
    out[0, 0] += 0.1
    if row[0] != 0 and m.hyperpriors[SCALE, 0] == 1:
        out[0, 0] += m.hyperpriors[SCALE, 2] ** -2
        slopes[0] -= (new[SCALE] - m.hyperpriors[SCALE, 1]) / m.hyperpriors[SCALE, 2] ** 2
    elif row[0] != 0 and m.hyperpriors[SCALE, 0] == 0:
        out[0, 0] += m.hyperpriors[SCALE, 2] * math.exp(new[SCALE])
        slopes[0] += m.hyperpriors[SCALE, 1] - m.hyperpriors[SCALE, 2] * math.exp(new[SCALE])
    for j in range(1, k):
        out[j, j] += m.coef_sd[j - 1] ** -2
        slopes[j] -= (new[COEF + j - 1] - m.coef_mean[j - 1]) / m.coef_sd[j - 1] ** 2
    for j in range(k):
        for h in range(j + 1):
            for g in range(h):
                out[j, h] -= out[j, g] * out[h, g]
            out[j, h] = np.sqrt(out[j, j]) if h == j else out[j, h] / out[h, h]
        for h in range(j):
            slopes[j] -= out[j, h] * slopes[h]
        slopes[j] /= out[j, j]
    back_substitute(out, slopes)
    assign(out[k], slopes)
    return total


@inner
def back_substitute(factor: Array, v: Array) -> None:
    """Replace ``v`` by the solution of ``L' x = v``."""
    for j in range(len(v) - 1, -1, -1):
        for h in range(j + 1, len(v)):
            v[j] -= factor[h, j] * v[h]
        v[j] /= factor[j, j]


@inner
def advance(m: Problem, move: int, theta: Array, step: Array, size: float) -> None:
    """Add a step in the scale and the coefficients to the entries of ``theta`` that may move."""
    b = log_beta(m, theta)
    if m.free[COEF]:
        for j in range(1, len(step)):
            theta[COEF + j - 1] += size * step[j]
    if move == DRAW_COEF:
        aim_beta(m, theta, b)
    elif m.free[SCALE]:
        theta[SCALE] += size * step[0]


@inner
def log_proposal(m: Problem, move: int, fit: Array, start: Array, to: Array, pull: float) -> float:
    """The log density at ``to`` of the normal proposal from the expansion ``fit`` at ``start``."""
    k = fit.shape[1]
    first = 0 if m.free[SCALE] and move != DRAW_COEF else 1
    last = k if m.free[COEF] else 1
    total = 0.0
    for j in range(first, last):
        z = 0.0
        for h in range(j, last):
            at = COEF + h - 1 if h else SCALE
            z += fit[h, j] * (to[at] - start[at] - pull * fit[k, h])
        total += math.log(fit[j, j]) - 0.5 * z * z / (pull * (2 - pull))
    return total


@inner
def laplace(rng: Generator, m: Problem, move: int, theta: Array, units: Array) -> bool:
    """A Metropolis step for the scale and the coefficients, proposed by a quadratic expansion."""
    k = 1 + len(m.coef_sd)
    fit, back = np.zeros((k + 1, k)), np.zeros((k + 1, k))
    start, new, noise = np.empty(len(theta)), np.empty(len(theta)), np.empty(k)
    assign(start, theta)
    here = expand(m, move, theta, theta, units, fit)
    # Far from the mode a full Newton step is always refused, so some steps are short.
    pull = 1.0 if rng.random() < 0.85 else math.exp(-8 * rng.random())
    at_mode = move == DRAW_COEF and pull == 1.0
    if at_mode:
        # The supplement's independence proposal: expand at the mode, found by damped Newton steps.
        best, size = here, 1.0
        for _ in range(60):
            distance = log_proposal(m, move, fit, start, start, 1.0)
            for j in range(1, k):
                distance -= math.log(fit[j, j])
            if distance > -1e-10:
                break
            assign(new, start)
            advance(m, move, new, fit[k], size)
            value = expand(m, move, theta, new, units, back)
            if value > best or (distance > -1e-3 and value > -np.inf):
                best, size, fit, back = value, 1.0, back, fit
                assign(start, new)
            else:
                size /= 4
    for j in range(k):
        noise[j] = rng.standard_normal()
    back_substitute(fit, noise)
    assign(new, start)
    advance(m, move, new, fit[k], pull)
    advance(m, move, new, noise, math.sqrt(pull * (2 - pull)))
    ratio = expand(m, move, theta, new, units, back) - here
    ratio -= log_proposal(m, move, fit, start, new, pull)
    ratio += log_proposal(m, move, fit if at_mode else back, start if at_mode else new, theta, pull)
    if not ratio > -rng.standard_exponential():
        return False
    assign(theta, new)
    if move == SHIFT_U:
        for i in range(len(m.y)):
            units[LOG_U, i] -= units[MOVED, i]
    fill_log_eta(m, theta, units[LOG_ETA])
    return True


@summing
def conditional(
    rng: Generator, m: Problem, move: int, theta: Array, units: Array
) -> tuple[float, float]:
    """The shape and rate that the data add to a hyperparameter's gamma. Beta's rate is a log."""
    t, n, alpha, b = units[LOG_U], len(m.y), math.exp(theta[ALPHA]), log_beta(m, theta)
    total, log_eta = 0.0, units[LOG_ETA]
    if move == DRAW_ALPHA:
        for i in range(n):
            total += softplus(log_eta[i] + t[i] - b)
        return float(table_count(rng, m.reach, alpha)), total
    if move == DRAW_W:
        for i in range(n):
            total += units[IS_EH, i]
        return total, n - total
    if move == DRAW_BETA:
        top = -np.inf
        for i in range(n):
            top = max(top, units[LOG_LAM, i] - t[i])
        for i in range(n):
            total += math.exp(units[LOG_LAM, i] - t[i] - top)
        return n * alpha, top + math.log(total)
    for i in range(n):
        total += fast_log(1 + softplus(t[i]))
    return float(n), total


@inner
def draw_units(rng: Generator, m: Problem, move: int, theta: Array, units: Array) -> None:
    """Draw every unit's rate, ``v`` or ``u`` from its conditional."""
    alpha, gamma, b = math.exp(theta[ALPHA]), math.exp(theta[GAMMA]), log_beta(m, theta)
    t, log_lam, log_eta, log_v = units[LOG_U], units[LOG_LAM], units[LOG_ETA], units[LOG_V]
    tail = eh_gamma(m, theta)
    for i in range(len(t)):
        if move == DRAW_LAM:
            log_rate = log_eta[i] + softplus(b - t[i] - log_eta[i])
            log_lam[i] = log_gamma_variate(rng, m.y[i] + alpha) - log_rate
        elif move == DRAW_V:
            if units[IS_EH, i]:
                log1p_u = softplus(t[i])
                w = rng.standard_gamma(1 + tail) / (1 + log1p_u)
                log_v[i] = log_gamma_variate(rng, 1 + w) - log1p_u
        elif units[IS_EH, i]:
            log_2 = math.log(2.0)
            t[i] = log_gig_variate(rng, 1 - alpha, log_2 + log_v[i], log_2 + b + log_lam[i])
        else:
            log_rate = theta[GAMMA] + softplus(b + log_lam[i] - theta[GAMMA])
            t[i] = log_rate - log_gamma_variate(rng, gamma + alpha)


@kernel
def run(rng: Generator, m: Problem, plan: Any, sweeps: int, theta: Array, units: Array) -> float:
    """Run sweeps in place, and return the share of Metropolis proposals for ``theta`` accepted."""
    fill_log_eta(m, theta, units[LOG_ETA])
    accepted, proposed = 0.0, 0.0
    for _ in range(sweeps):
        for move in plan:
            if move == DRAW_LAM or move == DRAW_V or move == DRAW_U:  # noqa: SIM109
                draw_units(rng, m, move, theta, units)
            elif move == DRAW_PART:
                draw_parts(rng, m, theta, units)
            elif move == WALK_U:
                walk_u(rng, m, theta, units)
            elif move == DRAW_COEF or move == SHIFT_MEANS or move == SHIFT_U:  # noqa: SIM109
                accepted += laplace(rng, m, move, theta, units)
                proposed += 1
            else:
                shape, rate, conjugate = 0.0, 0.0, False
                slot = ALPHA if move == DRAW_ALPHA else SCALE if move == DRAW_BETA else GAMMA
                if move < SLIDE_ALPHA:
                    shape, rate = conditional(rng, m, move, theta, units)
                    conjugate = m.hyperpriors[slot, 0] == 0 and not m.typical and move != DRAW_W
                if conjugate and move == DRAW_ALPHA:
                    for y in m.distinct:
                        conjugate = conjugate and y == min(np.floor(y), SEATS)
                if conjugate:
                    log_rate = rate if move == DRAW_BETA else math.log(rate)
                    log_rate += softplus(math.log(m.hyperpriors[slot, 2]) - log_rate)
                    theta[slot] = log_gamma_variate(rng, shape + m.hyperpriors[slot, 1]) - log_rate
                else:
                    slide(rng, m, move, theta, units, shape, rate)
    return accepted / proposed
