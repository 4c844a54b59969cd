
/* Goes only as far towards the set points as keeps the inputs to come within their limits. */
static inline void ${name}_govern(const ${name}_state *state, const ${name}_real *last,
    ${name}_real *forward)
{
$govern_constants
    ${name}_real gap[$m], excess = 1;

    for (int i = 0; i < $m; ++i) gap[i] = forward[i] - state->forward[i];
    for (int k = 0; k < $checks; ++k) {
        const ${name}_real push = ${name}_dot(preview[k] + $size + $m, gap, $m);
        ${name}_real left = room[k] - ${name}_dot(preview[k], state->x, $size)
            - ${name}_dot(preview[k] + $size, last, $m)
            - ${name}_dot(preview[k] + $size + $m, state->forward, $m);
        if (left < least_room[k]) left = least_room[k];
        if (push > excess * left) excess = push / left;
    }
    for (int i = 0; i < $m; ++i) forward[i] = state->forward[i] + gap[i] / excess;
}
