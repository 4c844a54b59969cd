#if defined(__FAST_MATH__) || defined(_M_FP_FAST) \
    || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "Build $name without -ffast-math or -Ofast, which remove its tests for NaN and infinity."
#endif

typedef $real ${name}_real;
[needs_double]
[needs_double]/* This fails where double has only 32 bits, as on AVR, since rounding would then spoil the result.
[needs_double] * For such a target, subtract the offsets from the log and from the running signals. */
[needs_double]typedef char ${name}_needs_a_double_of_64_bits[sizeof(${name}_real) > sizeof(float) ? 1 : -1];
