
/* Says what to do with a reading of channel k of [y; d], given its prediction: $use to use it, $skip to
 * skip it, $start to take it for the channel's level at a cold start, and $restart to begin that start anew.
 */
static inline int ${name}_screen(${name}_state *state, int k, ${name}_real reading,
    ${name}_real guess)
{
[gated]$screen_constants
[gated]    const ${name}_real size = reading > guess ? reading - guess : guess - reading;
[gated]    const ${name}_real last = state->last[k], moved = guess > last ? guess - last : last - guess;
[gated]    const ${name}_real faded = $fading * state->recent[k];
[gated]    const int is_step = state->skipped[k] >= (size <= $surprise * state->jump[k] ? 1 : 2) * $burst;
[ungated]    (void)reading;
[ungated]    (void)guess;
    int verdict = $use;

    if (state->trust[k] == $unread) verdict = $start;
[gated]    else if (!is_step && has_jump[k] && size > least_jump[k]
[gated]        && size > $surprise * state->recent[k] && size > moved) {
[gated]        state->jump[k] = size;
[gated]        /* If the two readings after a cold start's first are both far, the first was the outlier. */
[gated]        if (state->trust[k] != $doubted || !state->skipped[k]) {
[gated]            ++state->skipped[k];
[gated]            return $skip;
[gated]        }
[gated]        verdict = $restart;
[gated]    }
    state->trust[k] = verdict == $start ? $doubted : $trusted;
[gated]    /* A start after the first step finds the plant in motion, so a real step may follow. */
[gated]    state->skipped[k] = verdict == $use || state->is_first ? 0 : (verdict == $start ? 2 : 1) * $burst;
[gated]    state->last[k] = reading;
[gated]    state->recent[k] = verdict == $use && size > faded && ${name}_are_finite(&size, 1) ? size : faded;
    return verdict;
}
