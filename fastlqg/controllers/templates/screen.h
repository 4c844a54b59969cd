
/* Says what to do with a reading of channel k of [y; d], given its prediction: $use to use it, $skip to
 * skip it, and $start to take it for the channel's level at a cold start.
[gated] * A reading is suspect if it has the value that the sensor gave in the log when it failed.
 */
static inline int ${name}_screen(${name}_state *state, int k, ${name}_real reading,
    ${name}_real guess, int is_suspect)
{
[gated]$screen_constants
[gated]    const ${name}_real size = reading > guess ? reading - guess : guess - reading;
[gated]    const ${name}_real last = state->last[k], moved = guess > last ? guess - last : last - guess;
[gated]    const ${name}_real faded = $fading * state->recent[k];
[gated]    const int count = state->skipped[k];
[gated]    const int is_nearer = (reading > 0 ? reading : -reading) < (last > 0 ? last : -last);
    const int votes = state->votes[k];
    int verdict = votes ? $use : $start;

[ungated]    (void)reading;
[ungated]    (void)guess;
[ungated]    (void)is_suspect;
[gated]    if (!votes || (has_jump[k] && size > least_jump[k] && size > $surprise * state->recent[k]
[gated]        && size > moved)) {
[gated]        if (is_suspect && count < $suspect_bursts * $burst) verdict = $skip;
[gated]        else if (votes == $sure)
[gated]            verdict = count >= (size <= $surprise * state->jump[k] ? 1 : 2) * $burst ? $use : $skip;
[gated]        /* A cold start that outliers in a row outvote was itself made on outliers. */
[gated]        else if (votes) verdict = count >= (is_nearer ? votes : $burst) ? $start : $skip;
[gated]    }
[gated]    if (verdict == $skip) {
[gated]        state->skipped[k] = count + 1;
[gated]        state->jump[k] = size;
[gated]        return $skip;
[gated]    }
[gated]    if (verdict == $start && votes) state->votes[k] = count < $burst ? count : $burst;
    if (state->votes[k] < $sure) ++state->votes[k];
[gated]    state->skipped[k] = 0;
[gated]    state->last[k] = reading;
[gated]    state->recent[k] = verdict == $use && size > faded && ${name}_are_finite(&size, 1) ? size : faded;
[gated]    if (verdict == $start) state->recent[k] = 0;
    return verdict;
}
