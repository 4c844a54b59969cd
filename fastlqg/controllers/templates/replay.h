
/* Makes a cold start anew. Writes the state x of a plant that rested at the y in known = [y; u; d]
 * and then got the inputs so far, and the innovation that this leaves. It fills in the u.
 */
static inline void ${name}_replay(${name}_state *state, ${name}_real *known, ${name}_real *x,
    ${name}_real *innovation)
{
$replay_constants
    ${name}_real previous[$size + $m], holding[$m];

    for (int i = 0; i < $m; ++i) known[$p + i] = state->early[0][i];
    ${name}_at_rest(state->knows_input, known, x, holding);
[governs]    for (int i = 0; i < $m; ++i) state->forward[i] = holding[i] + ${name}_dot(K[i], x, $size);
    for (int t = 1; t < state->age; ++t) {
        for (int i = 0; i < $size; ++i) previous[i] = x[i];
        for (int i = 0; i < $m; ++i) previous[$size + i] = state->early[t][i];
        for (int i = 0; i < $size; ++i) x[i] = ${name}_dot(state_prediction[i], previous, $size + $m);
        for (int i = 0; i < $p; ++i)
            innovation[i] = known[i] - ${name}_dot(output_prediction[i], previous, $size + $m);
    }
}
