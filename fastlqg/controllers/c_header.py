"""A controller as one dependency-free C99 header."""

import re
from string import Template

import numpy as np

from .. import _checks
from .._types import Array
from .._version import __version__
from ..errors import InputError
from .record import Record

_HEADER = Template("""\
/* Controller written by fastlqg $version. C99, with no dependencies and no allocation.
 *
 *     ${name}_state state;
 *     ${name}_init(&state);
 *     ${name}_step(&state, y, 0, u);      once every $period
 *
 * y and u are in the units of the recorded data, in the order of the name tables below.
 * $verdict$block_means
 */
#ifndef ${NAME}_FASTLQG_H
#define ${NAME}_FASTLQG_H

#define ${NAME}_M $m /* inputs u */
#define ${NAME}_N $n /* states */
#define ${NAME}_P $p /* measurements y */
$dt
typedef $real ${name}_real;

typedef struct {
    ${name}_real x[$n]; /* state estimate, less the operating point */
    ${name}_real u[$m]; /* last input, less the operating point */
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

static inline void ${name}_init(${name}_state *state)
{
    for (int i = 0; i < $n; ++i) state->x[i] = 0;
    for (int i = 0; i < $m; ++i) state->u[i] = 0;
}

/* Writes the input for the measurement y to u.
 * y: a null pointer, or NaN in some channels, is a missing measurement (NaN needs a build without
 *    -ffast-math).
 * u_applied: the input that really reached the plant in the step before, or a null pointer if it
 *    was the one returned. It may be the same array as u.
 */
static inline void ${name}_step(${name}_state *state, const ${name}_real *y,
    const ${name}_real *u_applied, ${name}_real *u)
{
$constants
    ${name}_real previous[$n + $m], innovation[$p];
    int present[$p], count = 0;

    for (int i = 0; i < $n; ++i) previous[i] = state->x[i];
    for (int i = 0; i < $m; ++i) previous[$n + i] = u_applied ? u_applied[i] - u0[i] : state->u[i];
    for (int i = 0; i < $p; ++i) {
        present[i] = y && y[i] == y[i];
        count += present[i];
        innovation[i] = 0;
        if (!present[i]) continue;
        for (int j = 0; j < $n + $m; ++j) innovation[i] += output_prediction[i][j] * previous[j];
        innovation[i] = y[i] - y0[i] - innovation[i];
    }

    if (count > 0 && count < $p) {
        /* Replace the missing innovations by their mean, given each present one in turn. */
        ${name}_real spread[$p][$p], expected[$p];
        for (int i = 0; i < $p; ++i) {
            expected[i] = 0;
            for (int j = 0; j < $p; ++j) spread[i][j] = innovation_covariance[i][j];
        }
        for (int k = 0; k < $p; ++k) {
            if (!present[k] || !(spread[k][k] > 0)) continue;
            for (int i = 0; i < $p; ++i) {
                const ${name}_real weight = spread[i][k] / spread[k][k];
                if (i == k) continue;
                expected[i] += weight * (innovation[k] - expected[k]);
                for (int j = 0; j < $p; ++j) spread[i][j] -= weight * spread[k][j];
            }
        }
        for (int i = 0; i < $p; ++i)
            if (!present[i]) innovation[i] = expected[i];
    }

    for (int i = 0; i < $n; ++i) {
        ${name}_real sum = 0;
        for (int j = 0; j < $n + $m; ++j) sum += state_prediction[i][j] * previous[j];
        for (int j = 0; j < $p; ++j) sum += filter_gain[i][j] * innovation[j];
        state->x[i] = sum;
    }
    for (int i = 0; i < $m; ++i) {
        ${name}_real sum = 0;
        for (int j = 0; j < $n; ++j) sum -= K[i][j] * state->x[j];
        state->u[i] = sum;
        u[i] = u0[i] + sum;
    }
}

#endif
""")

_BLOCK_MEANS = """
 * The log was decimated: y must be the mean of the last {0} samples at the log's own rate, and u is
 * held for the next {0}."""

_IDENTIFIER = re.compile(r"[A-Za-z][A-Za-z0-9_]*")


def c_header(record: Record, name: str | None, file_stem: str, precision: str) -> str:
    _checks.choice("precision", precision, ("double", "float"))
    if name is None:
        name = re.sub(r"[^A-Za-z0-9]+", "_", file_stem)
        name = name if _IDENTIFIER.fullmatch(name) else f"lqg_{name}"
    if not isinstance(name, str) or not _IDENTIFIER.fullmatch(name):
        raise InputError(f"name must be a C identifier that starts with a letter; found {name!r}.")
    point = record.operating_point
    arrays = record.law._asdict() | {"u0": point.u, "y0": point.y}
    constants = [
        f"    static const {name}_real {key}{''.join(f'[{size}]' for size in array.shape)} = "
        f"{_initialiser(array, precision)};"
        for key, array in arrays.items()
    ]
    m, n, p = map(len, record.names)
    return _HEADER.substitute(
        {"m": m, "n": n, "p": p, "name": name, "NAME": name.upper(), "real": precision},
        version=__version__,
        period=f"{record.dt:.6g} s" if record.dt else "sample",
        dt=f"#define {name.upper()}_DT {_literal(record.dt, precision)}\n" if record.dt else "",
        verdict=_verdict(record),
        block_means=_BLOCK_MEANS.format(record.decimation) * (record.decimation > 1),
        u_names=", ".join(map(_string, record.names.u)),
        y_names=", ".join(map(_string, record.names.y)),
        constants="\n".join(constants),
    )


def _verdict(record: Record) -> str:
    if record.report is None:
        return "No report was made for this controller."
    if record.report.ok:
        return "Its report raised no warning."
    return "WARNING: its report says that this controller is not to be trusted."


def _literal(value: float, precision: str) -> str:
    if precision == "double":
        return repr(float(value))
    limits = np.finfo(np.float32)
    if abs(value) > float(limits.max):
        raise InputError(f"The coefficient {value:.3g} does not fit a float; export as double.")
    return f"{value if abs(value) >= float(limits.tiny) else 0.0:.9e}f"


def _initialiser(array: Array, precision: str) -> str:
    if array.ndim == 1:
        return "{" + ", ".join(_literal(value, precision) for value in array) + "}"
    return "{\n" + "".join(f"        {_initialiser(row, precision)},\n" for row in array) + "    }"


def _string(text: str) -> str:
    """A literal in which anything that could end it, or form a comment or trigraph, is octal."""
    plain = re.compile(rb"[A-Za-z0-9 _.,:()\[\]+-]")
    data = text.encode(errors="replace")
    return '"' + "".join(chr(b) if plain.match(bytes([b])) else f"\\{b:03o}" for b in data) + '"'
