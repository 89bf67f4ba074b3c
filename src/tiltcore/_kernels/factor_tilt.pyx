"""The cumulant function of residuals that are a discount factor times returns, in three coordinates.

See `tilting.adapted.discount_factor` for the notation.
"""

from libc.math cimport INFINITY, NAN, exp, log, sqrt


def factor_cumulants(
    const double[::1] rule_weights,
    const double[:, ::1] log_ratios,
    const double[:, :, ::1] terms,
    const double[:, :, ::1] coordinates,
    const double[:, ::1] multipliers,
    double[::1] value,
    double[:, ::1] mean,
    double[:, :, ::1] variance,
    double[:, ::1] weights,
):
    """Fill the last four arguments with each row's K, its gradient, its Hessian, and the tilted weights."""
    cdef Py_ssize_t nodes = rule_weights.shape[0], row, node, a, b, k
    cdef double products[3]  # of the multipliers with α, b and p
    cdef double loads[3]  # the weight of each term in the exponent
    cdef double gradients[3][3]  # of each of those weights in the multipliers
    cdef double term_means[3]
    cdef double deviation[3]
    cdef double covariance[3][3]
    cdef double half[3][3]
    cdef double length, largest, total, weight, entry
    with nogil:
        for row in range(multipliers.shape[0]):
            length = 0.0
            for k in range(3):
                length += multipliers[row, k] * multipliers[row, k]
                products[k] = 0.0
                for a in range(3):
                    products[k] += multipliers[row, a] * coordinates[row, a, k]
            loads[0] = products[1]
            loads[1] = products[2]
            loads[2] = (length - products[2] * products[2]) / 2
            for a in range(3):
                gradients[0][a] = coordinates[row, a, 1]
                gradients[1][a] = coordinates[row, a, 2]
                gradients[2][a] = multipliers[row, a] - products[2] * coordinates[row, a, 2]

            largest = -INFINITY
            for node in range(nodes):
                entry = log_ratios[row, node]
                for k in range(3):
                    entry += loads[k] * terms[row, k, node]
                weights[row, node] = entry
                largest = max(largest, entry)
            total = 0.0
            for node in range(nodes):
                weights[row, node] = rule_weights[node] * exp(weights[row, node] - largest)
                total += weights[row, node]
            value[row] = products[0] + largest + log(total)

            total = 1 / total
            for k in range(3):
                term_means[k] = 0.0
                for a in range(3):
                    covariance[k][a] = 0.0
            for node in range(nodes):
                weights[row, node] *= total
                for k in range(3):
                    term_means[k] += weights[row, node] * terms[row, k, node]
            for node in range(nodes):
                for k in range(3):
                    deviation[k] = terms[row, k, node] - term_means[k]
                for k in range(3):
                    weight = weights[row, node] * deviation[k]
                    for a in range(3):
                        covariance[k][a] += weight * deviation[a]

            for k in range(3):
                for a in range(3):
                    half[k][a] = 0.0
                    for b in range(3):
                        half[k][a] += covariance[k][b] * gradients[b][a]
            for a in range(3):
                mean[row, a] = coordinates[row, a, 0]
                for k in range(3):
                    mean[row, a] += term_means[k] * gradients[k][a]
                for b in range(3):
                    # The last weight is quadratic in the multipliers, with Hessian I - p p'.
                    entry = term_means[2] * ((a == b) - gradients[1][a] * gradients[1][b])
                    for k in range(3):
                        entry += gradients[k][a] * half[k][b]
                    variance[row, a, b] = entry


def place_exact_nodes(
    const double[::1] standard_nodes,
    const double[:, ::1] factor,
    const double[:, :, ::1] coordinates,
    const double[:, ::1] multipliers,
    double[:, ::1] shocks,
    double[:, ::1] log_ratios,
    double[:, :, ::1] terms,
):
    """Fill the last three arguments, for a discount factor that is factor[0] + factor[1] u in each row.

    The tilted density of u is then normal, and the nodes are moved and spread to match it. If it has no positive
    precision, K is infinite and the row is filled with NaN.
    """
    cdef Py_ssize_t row, node, a
    cdef double on_means, on_loadings, variance, level, slope, precision, spread, centre, log_spread, shock, discount
    with nogil:
        for row in range(multipliers.shape[0]):
            on_means = on_loadings = variance = 0.0
            for a in range(3):
                on_means += multipliers[row, a] * coordinates[row, a, 1]
                on_loadings += multipliers[row, a] * coordinates[row, a, 2]
                variance += multipliers[row, a] * multipliers[row, a]
            variance -= on_loadings * on_loadings
            level = factor[row, 0]
            slope = factor[row, 1]
            precision = 1 - slope * (2 * on_loadings + slope * variance)
            spread = 1 / sqrt(precision) if precision > 0 else NAN
            centre = (slope * (on_means + level * variance) + level * on_loadings) * spread * spread
            log_spread = log(spread)
            for node in range(standard_nodes.shape[0]):
                shock = centre + spread * standard_nodes[node]
                discount = level + slope * shock
                shocks[row, node] = shock
                log_ratios[row, node] = log_spread + (standard_nodes[node] * standard_nodes[node] - shock * shock) / 2
                terms[row, 0, node] = discount
                terms[row, 1, node] = discount * shock
                terms[row, 2, node] = discount * discount
