/* Filter written by fastlqg $version. C99, with no dependencies and no allocation.
 *
 *     ${name}_state state;
 *     ${name}_init(&state);
 *     ${name}_step(&state, y, u_applied, x);      once every $period
 *
 * y, u and x are in the units of the recorded data, in the order of the name tables below.
 * $verdict
[decimated] * The log was decimated: y must be the mean of the last $decimation samples at the log's
[decimated] * own rate, and u_applied the triangular mean over those and the $decimation before.
[imprecise] * WARNING: rounding to $real moves x by $share times the filter's own error.
 */
#ifndef ${NAME}_FASTLQG_H
#define ${NAME}_FASTLQG_H

#define ${NAME}_M $m /* inputs u */
#define ${NAME}_N $n /* targets x */
#define ${NAME}_P $p /* measurements y */
[timed]#define ${NAME}_DT $dt

[guards]

typedef struct {
    ${name}_real known[$known]; /* the filter's state, then the last input less its offset */
    int is_first;
} ${name}_state;
[inputs]
[inputs]static inline const char *${name}_u_name(int i)
[inputs]{
[inputs]    static const char *const names[$m] = {$u_names};
[inputs]    return names[i];
[inputs]}

static inline const char *${name}_x_name(int i)
{
    static const char *const names[$n] = {$x_names};
    return names[i];
}

static inline const char *${name}_y_name(int i)
{
    static const char *const names[$p] = {$y_names};
    return names[i];
}

[helpers]
static inline void ${name}_init(${name}_state *state)
{
    for (int i = 0; i < $known; ++i) state->known[i] = 0;
    state->is_first = 1;
}

/* Writes the estimate of the targets at this sample to x.
 * y: a null pointer, or NaN or infinity in some channels, is a missing measurement.
[inputs] * u_applied: the input of the sample before, or a null pointer at the start. Without it,
[inputs] *    or in a channel that is not finite, the input is taken to be unchanged.
[unforced] * u_applied: not read, since this filter has no inputs. Give a null pointer.
 */
static inline void ${name}_step(${name}_state *state, const ${name}_real *y,
    const ${name}_real *u_applied, ${name}_real *x)
{
$constants
    ${name}_real previous[$known], innovation[$p];
    int present[$p], count = 0;

    if (state->is_first && ${name}_are_finite(y, $p)) {
        /* Begin from the state that is usual for this measurement. */
        for (int i = 0; i < $p; ++i) innovation[i] = y[i] - y0[i];
        for (int i = 0; i < $known; ++i) state->known[i] = ${name}_dot(start[i], innovation, $p);
    }
    state->is_first = 0;
[unforced]    (void)u_applied;
[inputs]    for (int i = 0; u_applied && i < $m; ++i)
[inputs]        if (${name}_are_finite(u_applied + i, 1))
[inputs]            state->known[$size + i] = u_applied[i] - u0[i];
    for (int i = 0; i < $known; ++i) previous[i] = state->known[i];
    for (int i = 0; i < $p; ++i) {
        present[i] = y && ${name}_are_finite(y + i, 1);
        count += present[i];
        innovation[i] = present[i]
            ? y[i] - y0[i] - ${name}_dot(output_prediction[i], previous, $known) : 0;
    }

[fill_missing]

    /* After an overflow, try without the measurement, and then from the operating point. */
    for (int attempt = 0; attempt < 3; ++attempt) {
        if (attempt == 2) ${name}_init(state);
        for (int i = 0; attempt < 2 && i < $size; ++i) {
            state->known[i] = ${name}_dot(state_prediction[i], previous, $known);
            if (attempt == 0) state->known[i] += ${name}_dot(filter_gain[i], innovation, $p);
        }
        for (int i = 0; i < $n; ++i) x[i] = x0[i] + ${name}_dot(readout[i], state->known, $size);
        if (${name}_are_finite(state->known, $known) && ${name}_are_finite(x, $n)) break;
    }
}

#endif
