/* Controller written by fastlqg $version. C99, with no dependencies and no allocation.
 *
 *     ${name}_state state;
 *     ${name}_init(&state);               or ${name}_reset, to take over a running plant
[tracks] *     ${name}_set_reference(&state, r);   whenever the set points change
[measures] *     ${name}_set_disturbance(&state, d); whenever the disturbances are read
 *     ${name}_step(&state, y, 0, u);      once every $period
 *
 * y and u are in the units of the recorded data, in the order of the name tables below.
[cold] * After init, the plant is taken to be at rest at the first measurement.
[marked] * A reading that equals one of the log's marks for a missing sample is passed over.
[gated] * Up to $burst readings in a row that jump far from their prediction are skipped as outliers.
 * $verdict
[decimated] * The log was decimated: y must be the mean of the last $decimation samples at the log's
[decimated] * own rate, and u is held for the next $decimation. Leave bad samples out of that mean.
[imprecise] * WARNING: rounding to $real makes u about $error wrong.
 */
#ifndef ${NAME}_FASTLQG_H
#define ${NAME}_FASTLQG_H

#define ${NAME}_M $m /* inputs u */
#define ${NAME}_N $n /* states */
#define ${NAME}_P $p /* measurements y */
[tracks]#define ${NAME}_R $r /* set points */
[measures]#define ${NAME}_D $d /* measured disturbances */
[timed]#define ${NAME}_DT $dt

[guards]

/* Everything in it is less the operating point. */
typedef struct {
    ${name}_real x[$size]; /* state estimate, then any disturbances */
    ${name}_real u[$m]; /* last input */
    ${name}_real first_y[$p]; /* what the first step expects after a reset, if is_first */
    int is_first, knows_input;
[cold]    int is_waiting; /* for the first step after a cold start */
[watches]    int votes[$watched]; /* for each of [y; d]: readings that bear out its start, up to $sure */
[cold]    int age; /* steps since a cold start, counted to just past the $early early ones */
[cold]    ${name}_real early[$early][$m]; /* the input before each of those */
[gated]    int skipped[$watched]; /* readings in a row */
[gated]    ${name}_real jump[$watched]; /* the error of the last of those */
[gated]    ${name}_real recent[$watched]; /* the size of the errors that passed lately */
[gated]    ${name}_real last[$watched]; /* the last reading that passed */
[measures]    ${name}_real d[$d]; /* for the next step */
[tracks]    ${name}_real reference[$r];
[tracks]    ${name}_real bias[$m], steady_bias[$m]; /* keep spare inputs where reset found them */
[governs]    ${name}_real forward[$m]; /* the set points' part of u, as far as it has been ramped */
} ${name}_state;

static inline const char *${name}_u_name(int i)
{
    static const char *const names[$m] = {$u_names};
    return names[i];
}

static inline const char *${name}_y_name(int i)
{
    static const char *const names[$p] = {$y_names};
    return names[i];
}
[measures]
[measures]static inline const char *${name}_d_name(int i)
[measures]{
[measures]    static const char *const names[$d] = {$d_names};
[measures]    return names[i];
[measures]}
[tracks]
[tracks]/* The measurement that set point i is for. */
[tracks]static inline int ${name}_tracked(int i)
[tracks]{
[tracks]    static const int channels[$r] = {$channels};
[tracks]    return channels[i];
[tracks]}

[helpers]
[marked]/* Whether these are readings: finite, and no mark for a missing one. */
[marked]static inline int ${name}_are_readings(const ${name}_real *values, int count)
[marked]{
[marked]$marks_constants
[marked]    for (int i = 0; values && i < count; ++i)
[marked]        for (int k = 0; k < $marks; ++k)
[marked]            if (values[i] == marks[k]) return 0;
[marked]    return ${name}_are_finite(values, count);
[marked]}
[marked]
static inline void ${name}_init(${name}_state *state)
{
[rests]$init_constants
    for (int i = 0; i < $size; ++i) state->x[i] = 0;
    for (int i = 0; i < $m; ++i) state->u[i] = 0;
    for (int i = 0; i < $p; ++i) state->first_y[i] = 0;
    state->is_first = state->knows_input = 0;
[cold]    state->is_waiting = 1;
[watches]    for (int i = 0; i < $watched; ++i) state->votes[i] = $sure;
[cold]    for (int i = 0; i < $p; ++i) state->votes[i] = 0;
[cold]    state->age = 0;
[cold]    for (int t = 0; t < $early; ++t)
[cold]        for (int i = 0; i < $m; ++i) state->early[t][i] = 0;
[gated]    for (int i = 0; i < $watched; ++i) {
[gated]        state->skipped[i] = 2 * $burst; /* so the first reading passes */
[gated]        state->jump[i] = state->recent[i] = state->last[i] = 0;
[gated]    }
[measures]    for (int i = 0; i < $d; ++i) state->d[i] = 0;
[tracks]    for (int i = 0; i < $r; ++i) state->reference[i] = 0;
[tracks]    for (int i = 0; i < $m; ++i) state->bias[i] = state->steady_bias[i] = 0;
[rests]    for (int i = 0; i < $m; ++i) {
[rests]        state->u[i] = rest_input[i];
[rests]        state->bias[i] = rest_bias[i];
[rests]        state->steady_bias[i] = rest_shift[i];
[rests]    }
[governs]    for (int i = 0; i < $m; ++i) state->forward[i] = 0;
}

/* Writes the estimate x and the input u of a plant at rest, from known = [y; u; d]. */
static inline void ${name}_at_rest(int knows_input, const ${name}_real *known, ${name}_real *x,
    ${name}_real *u)
{
$at_rest_constants
    for (int i = 0; i < $size; ++i)
        x[i] = ${name}_dot(knows_input ? from_y_and_u[i] : from_y[i], known, $known);
    for (int i = 0; i < $m; ++i)
        u[i] = knows_input ? known[$p + i] : ${name}_dot(from_y[$size + i], known, $known);
}

/* Takes the plant to be at rest at the measurement first_y. */
static inline void ${name}_start(${name}_state *state)
{
[cold][governs]$start_constants
    ${name}_real known[$known];

    for (int i = 0; i < $p; ++i) known[i] = state->first_y[i];
    for (int i = 0; i < $m; ++i) known[$p + i] = state->u[i];
[measures]    for (int i = 0; i < $d; ++i) known[$p + $m + i] = state->d[i];
    ${name}_at_rest(state->knows_input, known, state->x, state->u);
[cold][governs]    for (int i = 0; i < $m; ++i)
[cold][governs]        state->forward[i] = state->u[i] + ${name}_dot(K[i], state->x, $size);
    state->is_first = 1;
[cold]    state->is_waiting = 0;
}
[measures]
[measures]/* Each holds until it is given again. One that is not finite is passed over. */
[measures]static inline void ${name}_set_disturbance(${name}_state *state, const ${name}_real *d)
[measures]{
[measures]$disturbance_constants
[measures]    for (int i = 0; d && i < $d; ++i)
[measures]        if ($are_read(d + i, 1)) state->d[i] = d[i] - d0[i];
[measures]}

/* Starts from the present state x or measurement y, and the input u that the plant now gets.
 * Each may be a null pointer, and is passed over if any of it is missing.
[cold] * Without x and y, it starts from the first measurement.
[learned] * The state is not a recorded one, so x is passed over.
[tracks] * Given u as well, the set points become the present outputs.
[measures] * d holds the present disturbances, or is a null pointer for the operating point's.
 */
static inline void ${name}_reset(${name}_state *state, const ${name}_real *x,
    const ${name}_real *y, const ${name}_real *u$d_parameter)
{
$reset_constants
[recorded]    const int has_x = $are_read(x, $n);
[learned]    const int has_x = 0;
    const int has_y = $are_read(y, $p), has_u = ${name}_are_finite(u, $m);
    ${name}_real given[$n];

    ${name}_init(state);
    for (int i = 0; has_u && i < $m; ++i) state->u[i] = u[i] - u0[i];
    state->knows_input = has_u;
[measures]    ${name}_set_disturbance(state, d);
[measures]    for (int i = 0; i < $d; ++i) state->x[$first_d + i] = state->d[i];
    if (!has_x && !has_y) return;

[cold]    state->age = $early + 1;
    for (int i = 0; i < $n; ++i) given[i] = has_x ? x[i] - x0[i] : 0;
    for (int i = 0; i < $p; ++i) {
        state->first_y[i] = has_y ? y[i] - y0[i] : ${name}_dot(from_x[i], given, $n);
[watches]        state->votes[i] = $sure;
[gated]        state->skipped[i] = 0;
[gated]        state->last[i] = state->first_y[i];
    }
    ${name}_start(state);
[tracks]    for (int i = 0; has_u && i < $r; ++i)
[tracks]        state->reference[i] = state->first_y[${name}_tracked(i)];
[tracks]    for (int i = 0; has_u && i < $m; ++i) {
[tracks]        state->bias[i] = state->u[i] + ${name}_dot(K[i], state->x, $size)
[tracks]            - ${name}_dot(reference_gain[i], state->reference, $r);
[governs]        state->forward[i] = state->u[i] + ${name}_dot(K[i], state->x, $size);
[tracks]        state->steady_bias[i] = state->u[i] - ${name}_dot(steady_input[i], state->x, $size)
[tracks]            - ${name}_dot(steady_input[i] + $size, state->reference, $r);
[tracks]    }
    for (int i = 0; has_x && i < $n; ++i) state->x[i] = given[i];
}
[tracks]
[tracks]/* Each set point holds until it is given again. One that is not finite is passed over. */
[tracks]static inline void ${name}_set_reference(${name}_state *state, const ${name}_real *r)
[tracks]{
[tracks]$reference_constants
[tracks]    for (int i = 0; r && i < $r; ++i)
[tracks]        if (${name}_are_finite(r + i, 1))
[tracks]            state->reference[i] = r[i] - y0[${name}_tracked(i)];
[tracks]}
[retargets][retarget]
[governs][govern]
[watches][screen]
[cold][replay]

/* Writes the input for the measurement y to u.
 * y: a null pointer, or NaN or infinity in some channels, is a missing measurement.
 * u_applied: the input that really reached the plant in the step before, or a null pointer if it
 *    was the one returned; likewise a channel that is not finite. It may be the same array as u.
 */
static inline void ${name}_step(${name}_state *state, const ${name}_real *y,
    const ${name}_real *u_applied, ${name}_real *u)
{
$step_constants
    ${name}_real previous[$size + $m], predicted[$size], innovation[$p];
[measures]    ${name}_real loads[$d];
[tracks]    ${name}_real forward[$m];
[cold]    ${name}_real levels[$known], shift[$size], push[$m];
    int present[$p], count = 0;
[watches]    int verdicts[$p];
[cold]    int starts = 0;

    for (int i = 0; u_applied && i < $m; ++i)
        if (${name}_are_finite(u_applied + i, 1)) state->u[i] = u_applied[i] - u0[i];
[cold]    for (int i = 0; state->age < $early && i < $m; ++i) state->early[state->age][i] = state->u[i];
[cold]    if (state->age <= $early) ++state->age;
[cold]    if (state->is_waiting) {
[cold]        state->knows_input |= ${name}_are_finite(u_applied, $m);
[cold]        for (int i = 0; i < $p; ++i) /* until a sensor is read, it is where the set points put it */
[cold]            state->first_y[i] = ${name}_dot(from_reference[i], state->reference, $r);
[cold]        ${name}_start(state);
[cold]    }
    for (int i = 0; i < $size; ++i) previous[i] = state->x[i];
    for (int i = 0; i < $m; ++i) previous[$size + i] = state->u[i];
    for (int i = 0; i < $size; ++i)
        predicted[i] = state->is_first
            ? previous[i] : ${name}_dot(state_prediction[i], previous, $size + $m);
    for (int i = 0; i < $p; ++i) {
        const ${name}_real expected = state->is_first
            ? state->first_y[i] : ${name}_dot(output_prediction[i], previous, $size + $m);
        present[i] = y && $are_read(y + i, 1);
[watches]        verdicts[i] = !present[i] ? $skip
[watches]            : ${name}_screen(state, i, y[i] - y0[i], expected, y[i] == suspects[i] && y[i] != 0);
[watches]        present[i] = verdicts[i] != $skip;
        innovation[i] = present[i] ? y[i] - y0[i] - expected : 0;
        count += present[i];
[cold]        levels[i] = present[i] ? y[i] - y0[i] : expected;
[cold]        starts |= verdicts[i] == $start;
    }
[measures]    for (int i = 0; i < $d; ++i) loads[i] = state->d[i];
[measures][gated]    for (int i = 0; i < $d; ++i)
[measures][gated]        if (${name}_screen(state, $p + i, loads[i], previous[$first_d + i], 0) == $skip)
[measures][gated]            loads[i] = previous[$first_d + i];
[cold]    if (starts) {
[cold]        const int replays = !state->is_first && state->age <= $early;
[cold]
[cold][measures]        for (int i = 0; i < $d; ++i) levels[$p + $m + i] = loads[i];
[cold]        if (replays) ${name}_replay(state, levels, predicted, innovation);
[cold]        /* The innovations move the plant's first rest, and the ramp of the set points with it. */
[cold]        for (int i = 0; i < $known; ++i) levels[i] = 0;
[cold]        for (int i = 0; i < $p; ++i)
[cold]            if (replays || verdicts[i] == $start) {
[cold]                levels[i] = innovation[i];
[cold]                innovation[i] = 0;
[cold]            }
[cold]        ${name}_at_rest(state->knows_input, levels, shift, push);
[cold]        for (int i = 0; i < $size; ++i) predicted[i] += shift[i];
[cold]        for (int i = 0; state->is_first && i < $m; ++i)
[cold]            if (${name}_are_finite(push + i, 1)) previous[$size + i] += push[i];
[cold][governs]        for (int i = 0; i < $m; ++i)
[cold][governs]            state->forward[i] += push[i] + ${name}_dot(K[i], shift, $size);
[cold]    }

[fill_missing]

    /* After an overflow, try without the measurement, and then from the operating point. */
    for (int attempt = 0; attempt < 3; ++attempt) {
        for (int i = 0; attempt == 2 && i < $size; ++i) state->x[i] = 0;
[tracks]        for (int i = 0; attempt == 2 && i < $m; ++i)
[tracks]            state->bias[i] = state->steady_bias[i] = 0;
[governs]        for (int i = 0; attempt == 2 && i < $m; ++i) state->forward[i] = 0;
        for (int i = 0; attempt < 2 && i < $size; ++i) {
            state->x[i] = predicted[i];
            if (attempt == 0) state->x[i] += ${name}_dot(filter_gain[i], innovation, $p);
        }
[measures]        for (int i = 0; attempt < 2 && i < $d; ++i) state->x[$first_d + i] = loads[i];
[tracks]        for (int i = 0; i < $m; ++i)
[tracks]            forward[i] = state->bias[i]
[tracks]                + ${name}_dot(reference_gain[i], state->reference, $r);
[retargets]        ${name}_retarget(state, forward);
[governs]        ${name}_govern(state, previous + $size, forward);
        for (int i = 0; i < $m; ++i) {
            state->u[i] = -${name}_dot(K[i], state->x, $size);
[tracks]            state->u[i] += forward[i];
        }
        if (${name}_are_finite(state->x, $size) && ${name}_are_finite(state->u, $m)) break;
        for (int i = 0; i < $m; ++i) state->u[i] = 0;
[governs]        for (int i = 0; i < $m; ++i) forward[i] = 0;
    }
[governs]    for (int i = 0; i < $m; ++i) state->forward[i] = forward[i];
    state->is_first = 0;
[rests]    for (int i = 0; i < $m; ++i) {
[rests]        state->bias[i] = rest_bias[i] + kept[i] * (state->bias[i] - rest_bias[i]);
[rests]        state->steady_bias[i] = rest_shift[i] + kept[i] * (state->steady_bias[i] - rest_shift[i]);
[rests]    }

    for (int i = 0; i < $m; ++i) {
[limited]        const ${name}_real last = previous[$size + i];
[limited]        if (has_rate[i] && state->u[i] < last - u_rate[i]) state->u[i] = last - u_rate[i];
[limited]        if (has_rate[i] && state->u[i] > last + u_rate[i]) state->u[i] = last + u_rate[i];
        u[i] = u0[i] + state->u[i];
[limited]        if (has_min[i] && u[i] < u_min[i]) u[i] = u_min[i];
[limited]        if (has_max[i] && u[i] > u_max[i]) u[i] = u_max[i];
[limited]        state->u[i] = u[i] - u0[i];
    }
}

#endif
