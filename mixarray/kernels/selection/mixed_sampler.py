"""The Gibbs sampler that selects fixed and random effects together (Kinney 2007, chapter 4)."""

# The type checker does not know that Numba supplies the first argument of an intrinsic.
# mypy: disable-error-code="call-arg, var-annotated"

import math
from typing import Any, NamedTuple

import numpy as np

from mixarray.kernels.compile import inline, kernel
from mixarray.kernels.selection.latent import (
    draw_binary_latent,
    draw_ordinal_latent,
    draw_precisions,
    draw_thresholds,
    log_importance_weight,
)
from mixarray.kernels.selection.random_effects import (
    CovarianceFactors,
    draw_loadings,
    draw_redundant_scales,
    draw_spread,
    draw_xi,
    factorize,
    inner,
    whiten,
)
from mixarray.kernels.selection.random_term_moves import draw_inclusion
from mixarray.kernels.selection.term_moves import draw_terms
from mixarray.kernels.unsafe import load, multiply, multiply_add, pack, splat, store

LANES = 4
G, VARIANCE = 0, 1


class MixedRows(NamedTuple):
    """The design, sorted by group. The fixed columns come first, the intercept at their head."""

    by_row: np.ndarray  # (row, column), padded with zeros to a multiple of LANES
    group_starts: np.ndarray
    random_columns: np.ndarray
    category: np.ndarray
    category_rows: np.ndarray
    category_starts: np.ndarray


class MixedPrior(NamedTuple):
    """Term t has the columns `starts[t]:starts[t + 1]`; infinite log odds fix it in or out."""

    starts: np.ndarray
    log_odds: np.ndarray
    random_starts: np.ndarray
    random_log_odds: np.ndarray
    gram: np.ndarray  # X'X, about the means if there is an intercept
    location: np.ndarray  # β's prior precision from that of the intercepts at the means
    intercepts: int
    scale: float  # N in g ~ Gamma(1/2, N/2) and d ~ InverseGamma(1/2, N/2)
    threshold_precision: float
    variance_df: float  # σ² ~ InverseGamma(df/2, df/2); 0 gives 1/σ²
    expand: bool


class MixedState(NamedTuple):
    included: np.ndarray
    beta: np.ndarray
    scalars: np.ndarray  # at G and VARIANCE
    covariance: CovarianceFactors
    bounds: np.ndarray
    response: np.ndarray  # observed, or latent
    precision: np.ndarray


class MixedTrace(NamedTuple):
    """One row for each iteration."""

    included: np.ndarray
    beta: np.ndarray
    scalars: np.ndarray
    omega: np.ndarray
    bounds: np.ndarray
    log_weight: np.ndarray


@inline
def _add_times(total: Any, vector: Any, number: float) -> Any:
    return multiply_add(vector, splat(number, vector), total)


@kernel
def group_products(
    rows: MixedRows, response: np.ndarray, precision: np.ndarray, cross: np.ndarray
) -> None:
    """Each group's weighted cross-products of the columns, with the response as the last."""
    last, width = len(cross) - 1, rows.by_row.shape[1]
    flat, sums = rows.by_row.ravel(), np.empty(4 * LANES)
    zero = pack((0.0, 0.0, 0.0, 0.0))
    for group in range(cross.shape[2]):
        start, stop = rows.group_starts[group], rows.group_starts[group + 1]
        for b in range(0, last, LANES):
            for a in range(b, last, LANES):
                first = second = third = fourth = zero
                for row in range(start, stop):
                    at = np.uint64(row * width + a)
                    values = multiply(
                        load(flat, row * width + b, zero),
                        splat(precision[np.uint64(row)], zero),
                    )
                    first = _add_times(first, values, flat[at])
                    second = _add_times(second, values, flat[at + np.uint64(1)])
                    third = _add_times(third, values, flat[at + np.uint64(2)])
                    fourth = _add_times(fourth, values, flat[at + np.uint64(3)])
                store(sums, 0, first)
                store(sums, LANES, second)
                store(sums, 2 * LANES, third)
                store(sums, 3 * LANES, fourth)
                for i in range(min(LANES, last - a)):
                    for j in range(min(LANES, last - b)):
                        cross[a + i, b + j, group] = sums[i * LANES + j]
                        cross[b + j, a + i, group] = sums[i * LANES + j]
            first, square = zero, 0.0
            for row in range(start, stop):
                value = response[np.uint64(row)] * precision[np.uint64(row)]
                first = _add_times(first, load(flat, row * width + b, zero), value)
                square += value * response[np.uint64(row)]
            store(sums, 0, first)
            for j in range(min(LANES, last - b)):
                cross[last, b + j, group] = cross[b + j, last, group] = sums[j]
            cross[last, last, group] = square


@kernel
def _score(cross: np.ndarray, columns: np.ndarray, beta: np.ndarray, score: np.ndarray) -> None:
    last, groups = len(cross) - 1, cross.shape[2]
    for m in range(len(columns)):
        row = columns[m]
        for group in range(groups):
            score[m, group] = cross[row, last, group]
        for column in range(len(beta)):
            coefficient = beta[column]
            for group in range(groups if coefficient else 0):
                score[m, group] -= coefficient * cross[row, column, group]


@kernel
def _draw_fixed(
    cross: np.ndarray,
    columns: np.ndarray,
    factor: np.ndarray,
    prior: MixedPrior,
    rng: np.random.Generator,
    state: MixedState,
) -> float:
    """Draw the fixed terms and β with ξ integrated out; returns (w − Xβ)'W(w − Xβ)."""
    size, groups = len(state.beta), cross.shape[2]
    white, ones = np.empty((size + 1, len(columns), groups)), np.ones(groups)
    totals, posterior = np.empty((size + 1, size + 1)), np.empty((size + 1, size + 1))
    penalty = np.zeros((size + 1, size + 1))
    strength = state.scalars[G] / state.scalars[VARIANCE]
    for a in range(size + 1):
        column = a if a < size else len(cross) - 1
        whiten(cross[column], columns, state.covariance, factor, white[a])
        for b in range(a + 1):
            total = inner(cross[column, column if b == a else b], ones)
            value = total - inner(white[a].ravel(), white[b].ravel())
            if a < size:
                penalty[a, b] = penalty[b, a] = strength * prior.gram[a, b]
                value += penalty[a, b] + prior.location[a, b]
            totals[a, b] = totals[b, a] = total
            posterior[a, b] = posterior[b, a] = value
    draw_terms(
        posterior, penalty, prior.starts, prior.log_odds, False, rng, state.included, state.beta
    )
    squares = totals[size, size]
    for a in range(size):
        squares += state.beta[a] * (inner(totals[a, :size], state.beta) - 2 * totals[size, a])
    return squares


@kernel
def _draw_scales(
    squares: float, prior: MixedPrior, rng: np.random.Generator, state: MixedState
) -> float:
    """Draw g, then σ² or a common rescaling of the latent model, which is returned.

    `squares` is the weighted residual sum of squares. The rescaling is that of Liu and Wu (1999).
    """
    beta, scalars, alpha = state.beta, state.scalars, state.covariance.alpha
    slopes, fitted = 0, 0.0
    for a in range(len(beta)):
        slopes += beta[a] != 0 and prior.gram[a, a] > 0
        fitted += beta[a] * inner(prior.gram[a], beta)
    rate = fitted / scalars[VARIANCE] + prior.scale
    scalars[G] = 2 * rng.standard_gamma((slopes + 1) / 2) / rate
    count = len(state.response) + slopes
    squares = squares * scalars[VARIANCE] + scalars[G] * fitted
    if len(state.bounds) == 0:
        shape = (count + prior.variance_df) / 2
        scalars[VARIANCE] = (squares + prior.variance_df) / (2 * rng.standard_gamma(shape))
    if len(state.bounds) == 0 or not prior.expand:
        return 1.0
    free = state.bounds[2:-1]
    squares += prior.threshold_precision * inner(free, free)
    for a in range(len(beta)):
        squares += beta[a] * inner(prior.location[a], beta)
    count += len(free) + prior.intercepts
    for value in alpha:
        count, squares = count + (value > 0), squares + value * value
    scale = math.sqrt(2 * rng.standard_gamma(count / 2) / squares)
    for values in (beta, alpha, free, state.response):
        for at in range(len(values)):
            values[at] *= scale
    return scale


@kernel
def _predict(
    rows: MixedRows, beta: np.ndarray, effects: np.ndarray, scale: float, mean: np.ndarray
) -> None:
    width, flat = rows.by_row.shape[1], rows.by_row.ravel()
    own = np.zeros(width)
    for group in range(effects.shape[1]):
        for column in range(width):
            own[column] = beta[column] if column < len(beta) else 0.0
        for m in range(len(effects)):
            own[rows.random_columns[m]] += scale * effects[m, group]
        for row in range(rows.group_starts[group], rows.group_starts[group + 1]):
            mean[np.uint64(row)] = 0.0
        for b in range(0, width, LANES):
            first, second, third, fourth = own[b], own[b + 1], own[b + 2], own[b + 3]
            for row in range(rows.group_starts[group], rows.group_starts[group + 1]):
                at = np.uint64(row * width + b)
                mean[np.uint64(row)] += (first * flat[at] + second * flat[at + np.uint64(1)]) + (
                    third * flat[at + np.uint64(2)] + fourth * flat[at + np.uint64(3)]
                )


@kernel
def _record(state: MixedState, at: int, trace: MixedTrace) -> None:
    alpha, gamma, d = state.covariance
    for term in range(len(state.included)):
        trace.included[at, term] = state.included[term]
    for source, target in (
        (state.beta, trace.beta),
        (state.scalars, trace.scalars),
        (state.bounds, trace.bounds),
    ):
        for column in range(len(source)):
            target[at, column] = source[column]
    for a in range(len(alpha)):
        for b in range(a + 1):
            total = 0.0
            for k in range(b + 1):
                total += gamma[a, k] * d[k] * gamma[b, k]
            trace.omega[at, a, b] = trace.omega[at, b, a] = alpha[a] * alpha[b] * total


@kernel
def advance(
    rows: MixedRows,
    products: np.ndarray,
    prior: MixedPrior,
    logistic: bool,
    t_tail: np.ndarray,
    rng: np.random.Generator,
    state: MixedState,
    trace: MixedTrace,
) -> None:
    """Run as many iterations as `trace` has rows.

    `products` are `group_products` of the starting state. A linear model, which has no bounds,
    never looks at its rows again. Importance weights are found if `t_tail` is not empty.
    """
    columns, covariance, linear = rows.random_columns, state.covariance, len(state.bounds) == 0
    size, groups = len(columns), products.shape[2]
    cross, factor = products.copy(), np.zeros((size, size, groups))
    score, xi = np.empty((size, groups)), np.empty((size, groups))
    effects, mean = np.empty((size, groups)), np.empty(len(rows.category))
    for iteration in range(len(trace.beta)):
        if linear:
            source, target, inverse = products.ravel(), cross.ravel(), 1 / state.scalars[VARIANCE]
            for at in range(len(source)):
                target[at] = source[at] * inverse
        else:
            group_products(rows, state.response, state.precision, cross)
        _score(cross, columns, state.beta, score)
        draw_inclusion(
            cross,
            columns,
            score,
            prior.random_starts,
            prior.random_log_odds,
            prior.scale,
            prior.expand,
            rng,
            factor,
            covariance,
        )
        if prior.expand:
            draw_redundant_scales(prior.scale, rng, covariance)
        factorize(cross, columns, covariance, factor)
        squares = _draw_fixed(cross, columns, factor, prior, rng, state)
        _score(cross, columns, state.beta, score)
        draw_xi(score, covariance, factor, rng, xi)
        squares -= draw_loadings(cross, columns, score, xi, rng, covariance, effects)
        if prior.expand:
            draw_spread(prior.scale, rng, xi, covariance)
        scale = _draw_scales(squares, prior, rng, state)
        if not linear:
            _predict(rows, state.beta, effects, scale, mean)
            category, bounds, precision = rows.category, state.bounds, state.precision
            if logistic:
                draw_precisions(state.response, mean, rng, precision)
            if len(bounds) == 3:
                draw_binary_latent(category, mean, precision, rng, state.response)
            else:
                draw_ordinal_latent(category, bounds, mean, precision, rng, state.response)
                draw_thresholds(
                    rows.category_rows,
                    rows.category_starts,
                    mean,
                    precision,
                    prior.threshold_precision,
                    rng,
                    bounds,
                    state.response,
                )
            if len(t_tail):
                trace.log_weight[iteration] = log_importance_weight(category, bounds, mean, t_tail)
        _record(state, iteration, trace)
