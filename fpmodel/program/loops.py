"""Each operation as a scalar loop, in the few forms of Python that the back ends translate.

Arrays are flat, and matrices are in C order. What a loop writes never overlaps what else it is given.
"""

from typing import Any, TypeAlias

Written: TypeAlias = Any
Reals: TypeAlias = Any
Indices: TypeAlias = Any

# The elementwise operations, on entries a, b and c. Truth values are 0 and 1, and NaN spreads as in NumPy.
FORMULAS = {
    "add": "a + b",
    "subtract": "a - b",
    "multiply": "a * b",
    "divide": "a / b",
    "power": "pow(a, b)",
    "remainder": "a - b * floor(a / b)",
    "maximum": "a if (a > b) | (a != a) else b",
    "minimum": "a if (a < b) | (a != a) else b",
    "less": "a < b",
    "less_equal": "a <= b",
    "equal": "a == b",
    "not_equal": "a != b",
    "logical_and": "(a != 0.0) & (b != 0.0)",
    "logical_or": "(a != 0.0) | (b != 0.0)",
    "logical_not": "a == 0.0",
    "isfinite": "a - a == 0.0",
    "isinf": "(a == a) & (a - a != 0.0)",
    "isnan": "a != a",
    "negative": "-a",
    "absolute": "fabs(a)",
    "sign": "1.0 if a > 0.0 else -1.0 if a < 0.0 else a",
    "sqrt": "sqrt(a)",
    "hypot": "sqrt(a * a + b * b)",
    "exp": "exp(a)",
    "log": "log(a)",
    "log1p": "log1p(a)",
    "where": "b if a != 0.0 else c",
}
MIRRORED = {"greater": "less", "greater_equal": "less_equal"}


def inner(a: Reals, b: Reals, n: int) -> float:
    # Four sums let a compiler use vector instructions without changing the rounding.
    s0 = 0.0
    s1 = 0.0
    s2 = 0.0
    s3 = 0.0
    for i in range(n // 4):
        s0 += a[4 * i] * b[4 * i]
        s1 += a[4 * i + 1] * b[4 * i + 1]
        s2 += a[4 * i + 2] * b[4 * i + 2]
        s3 += a[4 * i + 3] * b[4 * i + 3]
    for i in range(n - n % 4, n):
        s0 += a[i] * b[i]
    return (s0 + s2) + (s1 + s3)


def add_multiple(out: Written, factor: float, a: Reals, n: int) -> None:
    for i in range(n):
        out[i] += factor * a[i]


def add_scaled(out: Written, factor: Reals, a: Reals, n: int) -> None:
    add_multiple(out, factor[0], a, n)


def unbroken(index: Indices, n: int) -> int:
    """How many of these rising indices to take as one run. Often only the last stands apart."""
    run = 0
    if n > 3 and index[n - 2] - index[0] == n - 2:
        run = n if index[n - 1] - index[0] == n - 1 else n - 1
    return run


def sparse_inner(values: Reals, index: Indices, x: Reals, n: int) -> float:
    run = unbroken(index, n)
    total = 0.0
    if run > 0:
        total = inner(values, x[index[0] :], run)
    for i in range(run, n):
        total += values[i] * x[index[i]]
    return total


def add_sparse_multiple(out: Written, factor: float, values: Reals, index: Indices, n: int) -> None:
    run = unbroken(index, n)
    if run > 0:
        add_multiple(out[index[0] :], factor, values, run)
    for i in range(run, n):
        out[index[i]] += factor * values[i]


def copy(out: Written, a: Reals, n: int) -> None:
    for i in range(n):
        out[i] = a[i]


def fill(out: Written, a: Reals, n: int) -> None:
    for i in range(n):
        out[i] = a[0]


def gather(out: Written, a: Reals, index: Indices, n: int) -> None:
    for i in range(n):
        out[i] = a[index[i]]


def scatter(out: Written, a: Reals, index: Indices, n: int) -> None:
    for i in range(n):
        out[index[i]] = a[i]


def scatter_add(out: Written, a: Reals, index: Indices, n: int) -> None:
    for i in range(n):
        out[index[i]] += a[i]


def scatter_max(out: Written, a: Reals, index: Indices, n: int) -> None:
    for i in range(n):
        if a[i] > out[index[i]] or a[i] != a[i]:
            out[index[i]] = a[i]


def put_row(out: Written, row: Reals, a: Reals, height: int, width: int) -> None:
    if row[0] >= 0.0 and row[0] < height:
        copy(out[int(row[0]) * width :], a, width)


def total(out: Written, a: Reals, n: int) -> None:
    s0 = 0.0
    s1 = 0.0
    s2 = 0.0
    s3 = 0.0
    for i in range(n // 4):
        s0 += a[4 * i]
        s1 += a[4 * i + 1]
        s2 += a[4 * i + 2]
        s3 += a[4 * i + 3]
    for i in range(n - n % 4, n):
        s0 += a[i]
    out[0] = (s0 + s2) + (s1 + s3)


def more_than(out: Written, a: Reals, n: int, least: int) -> None:
    """Whether more than `least` entries are not zero."""
    count = 0
    for i in range(n):
        count += 1 if a[i] != 0.0 else 0
    out[0] = count > least


def column_sums(out: Written, a: Reals, height: int, width: int) -> None:
    copy(out, a, width)
    for i in range(1, height):
        add_multiple(out, 1.0, a[i * width :], width)


def larger(a: float, b: float) -> float:
    return b if b > a else a


def extreme(out: Written, a: Reals, n: int, sign: int) -> None:
    t0 = sign * a[0]
    t1 = t0
    t2 = sign * a[n - 1]
    t3 = t2
    for i in range(n // 4):
        t0 = larger(t0, sign * a[4 * i])
        t1 = larger(t1, sign * a[4 * i + 1])
        t2 = larger(t2, sign * a[4 * i + 2])
        t3 = larger(t3, sign * a[4 * i + 3])
    for i in range(n - n % 4, n):
        t0 = larger(t0, sign * a[i])
    spoilt = 0
    for i in range(n):
        spoilt += 1 if a[i] != a[i] else 0
    out[0] = sign * larger(larger(t0, t1), larger(t2, t3))
    if spoilt > 0:
        total(out, a, n)  # which is NaN


def column_extremes(out: Written, a: Reals, height: int, width: int, sign: int) -> None:
    copy(out, a, width)
    for i in range(1, height):
        for j in range(width):
            entry = a[i * width + j]
            out[j] = entry if (sign * entry > sign * out[j]) | (entry != entry) else out[j]


def column_cumsums(out: Written, a: Reals, height: int, width: int) -> None:
    copy(out, a, width)
    for i in range(width, height * width):
        out[i] = out[i - width] + a[i]


def column_sort(out: Written, a: Reals, height: int, width: int) -> None:
    """Shell's method, with Knuth's gaps."""
    copy(out, a, height * width)
    gap = 1
    while 9 * gap < height:
        gap = 3 * gap + 1
    while gap > 0:
        stride = gap * width
        for i in range(stride, height * width):
            entry = out[i]
            j = i
            while j >= stride and out[j - stride] > entry:
                out[j] = out[j - stride]
                j -= stride
            out[j] = entry
        gap = gap // 3


def matrix_times(out: Written, matrix: Reals, x: Reals, height: int, width: int) -> None:
    for i in range(height):
        out[i] = inner(matrix[i * width :], x, width)


def times_matrix(out: Written, y: Reals, matrix: Reals, height: int, width: int) -> None:
    for j in range(width):
        out[j] = 0.0
    for i in range(height):
        add_multiple(out, y[i], matrix[i * width :], width)


def sparse_times(
    out: Written,
    values: Reals,
    x: Reals,
    starts: Indices,
    rows: Indices,
    columns: Indices,
    stretches: Indices,
    count: int,
    n: int,
) -> None:
    """Stretches of short rows, which are taken entry by entry, alternate with stretches of long ones."""
    for i in range(n):
        out[i] = 0.0
    for k in range(count):
        for p in range(starts[stretches[2 * k]], starts[stretches[2 * k + 1]]):
            out[rows[p]] += values[p] * x[columns[p]]
        for i in range(stretches[2 * k + 1], stretches[2 * k + 2]):
            p = starts[i]
            out[i] = sparse_inner(values[p:], columns[p:], x, starts[i + 1] - p)


def times_sparse(
    out: Written,
    values: Reals,
    y: Reals,
    starts: Indices,
    rows: Indices,
    columns: Indices,
    stretches: Indices,
    count: int,
    n: int,
) -> None:
    for j in range(n):
        out[j] = 0.0
    for k in range(count):
        for p in range(starts[stretches[2 * k]], starts[stretches[2 * k + 1]]):
            out[columns[p]] += values[p] * y[rows[p]]
        for i in range(stretches[2 * k + 1], stretches[2 * k + 2]):
            p = starts[i]
            add_sparse_multiple(out, y[i], values[p:], columns[p:], starts[i + 1] - p)


def dense_solve(out: Written, work: Written, matrix: Reals, right: Reals, n: int) -> None:
    """Without pivoting, so for a definite matrix."""
    copy(work, matrix, n * n)
    copy(out, right, n)
    for k in range(n):
        for i in range(k + 1, n):
            factor = work[i * n + k] / work[k * n + k]
            for j in range(k + 1, n):
                work[i * n + j] -= factor * work[k * n + j]
            out[i] -= factor * out[k]
    for back in range(n):
        k = n - 1 - back
        out[k] = (out[k] - inner(work[k * n + k + 1 :], out[k + 1 :], back)) / work[k * n + k]
