"""One sweep of the compiled Gibbs sampler: which updates run, and in which order."""

from __future__ import annotations

from countshrink.common.arrays import Array
from countshrink.custom_samplers.gibbs.move_kernels import (
    Slide,
    draw_parts,
    draw_tail_share,
    slide,
    walk_u,
)
from countshrink.custom_samplers.gibbs.paper_kernels import (
    draw_alpha,
    draw_beta,
    draw_coef,
    draw_eh_gamma,
    draw_eh_u,
    draw_eh_v,
    draw_eh_w,
    draw_ig_gamma,
    draw_ig_u,
    draw_lam,
)
from countshrink.custom_samplers.gibbs.regression_kernels import Shift, laplace
from countshrink.custom_samplers.gibbs.state_kernels import (
    EH,
    IG,
    IGEH,
    LOG_ETA,
    PG,
    Problem,
    fill_log_eta,
)
from countshrink.custom_samplers.numerics.compiling import kernel
from countshrink.custom_samplers.numerics.variate_kernels import Generator


@kernel
def run(
    rng: Generator, problem: Problem, extra_moves: bool, sweeps: int, theta: Array, units: Array
) -> float:
    """Run sweeps in place, and return the share of Metropolis proposals for ``theta`` accepted.

    An update that integrates a variable out comes before that variable's own. The appendix's
    printed order breaks this rule, and samples another distribution.
    """
    alpha, scale, gamma, w, coef = problem.free
    local = problem.kind != PG
    has_ig = problem.kind in (IG, IGEH)
    has_eh = problem.kind in (EH, IGEH)
    # A fixed typical rate ties beta to the rest, and the paper's updates need beta to stay put.
    tied = problem.typical and not scale
    extra = extra_moves or tied
    accepted, proposed = 0.0, 0.0
    fill_log_eta(problem, theta, units[LOG_ETA])
    for _ in range(sweeps):
        if problem.kind == IGEH:
            draw_parts(rng, problem, theta, units)
        if w:
            draw_tail_share(rng, problem, theta, units)
        if extra and local:
            walk_u(rng, problem, theta, units)
        if extra and alpha:
            slide(rng, problem, Slide.ALPHA_HOLDING_U, theta, units)
        if extra and gamma:
            slide(rng, problem, Slide.GAMMA_HOLDING_QUANTILES, theta, units)
        if extra and (scale or coef):
            accepted += laplace(rng, problem, Shift.HOLDING_U, theta, units)
            proposed += 1
        if extra and gamma and problem.kind == EH and (scale or tied):
            slide(rng, problem, Slide.GAMMA_HOLDING_MEANS, theta, units)
        if extra and local and (scale or coef):
            accepted += laplace(rng, problem, Shift.HOLDING_MEANS, theta, units)
            proposed += 1

        if alpha and not tied:
            draw_alpha(rng, problem, theta, units)
        draw_lam(rng, problem, theta, units)
        if extra and alpha and problem.kind == EH:
            slide(rng, problem, Slide.ALPHA_HOLDING_RATES, theta, units)
        if scale:
            draw_beta(rng, problem, theta, units)
        if coef and not tied:
            accepted += draw_coef(rng, problem, theta, units)
            proposed += 1

        if problem.kind == EH and gamma and not tied:
            draw_eh_gamma(rng, problem, theta, units)
        if has_ig and gamma and not extra:
            draw_ig_gamma(rng, problem, theta, units)
        if has_ig and gamma and extra:
            slide(rng, problem, Slide.IG_GAMMA_WITH_BETA, theta, units)
            if alpha:
                slide(rng, problem, Slide.IG_RIDGE, theta, units)
        if has_eh:
            draw_eh_w(rng, problem, theta, units)
            draw_eh_v(rng, problem, theta, units)
            draw_eh_u(rng, problem, theta, units)
        if has_ig:
            draw_ig_u(rng, problem, theta, units)
    return accepted / proposed
