static inline int ${name}_are_finite(const ${name}_real *values, int count)
{
    for (int i = 0; values && i < count; ++i)
        if (!(values[i] - values[i] == 0)) return 0;
    return values != 0;
}

static inline ${name}_real ${name}_dot(const ${name}_real *a, const ${name}_real *b, int count)
{
    ${name}_real sum = 0;
    for (int i = 0; i < count; ++i) sum += a[i] * b[i];
    return sum;
}

