
/* If the set points need a steady input past its limits, aims for the closest that do not. */
static inline void ${name}_retarget(const ${name}_state *state, ${name}_real *forward)
{
$retarget_constants
    ${name}_real resting[$m], mu[$m], work[$m][$m];
    int side[$m]; /* 1 where an input rests at its upper bound, and -1 at its lower */

    for (int i = 0; i < $m; ++i) {
        resting[i] = ${name}_dot(steady_input[i], state->x, $size)
            + ${name}_dot(steady_input[i] + $size, state->reference, $r) + state->steady_bias[i];
        mu[i] = 0;
        side[i] = 0;
    }
    for (int pivot = 0; pivot < $pivots; ++pivot) {
        int changed = 0;
        for (int i = 0; i < $m && !changed; ++i) {
            const ${name}_real move = -${name}_dot(leverage[i], mu, $m);
            const int before = side[i];
            if (before) side[i] = (before > 0 ? mu[i] < 0 : mu[i] > 0) ? 0 : before;
            else if (has_max[i] && move > steady_max[i] - resting[i]) side[i] = 1;
            else if (has_min[i] && move < steady_min[i] - resting[i]) side[i] = -1;
            changed = side[i] != before;
        }
        if (!changed) break;
        for (int i = 0; i < $m; ++i) {
            mu[i] = side[i] ? resting[i] - (side[i] > 0 ? steady_max[i] : steady_min[i]) : 0;
            for (int j = 0; j < $m; ++j) work[i][j] = leverage[i][j];
        }
        for (int k = 0; k < $m; ++k)
            for (int i = 0; side[k] && i < $m; ++i) {
                const ${name}_real weight = work[i][k] / work[k][k];
                if (i == k || !side[i]) continue;
                mu[i] -= weight * mu[k];
                for (int j = 0; j < $m; ++j) work[i][j] -= weight * work[k][j];
            }
        for (int i = 0; i < $m; ++i)
            if (side[i]) mu[i] /= work[i][i];
    }
    for (int i = 0; i < $m; ++i) forward[i] -= ${name}_dot(retarget[i], mu, $m);
}
