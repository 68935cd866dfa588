"""The LDLᵀ factorisation and its solves as scalar loops, on the tables of an `Elimination`."""

from .loops import (
    Indices,
    Reals,
    Written,
    add_multiple,
    add_sparse_multiple,
    copy,
    gather,
    scatter,
    scatter_add,
    sparse_inner,
    unbroken,
)

# The loops read this far past the end of a column, so the factors and the sums have that much to spare.
PADDING = 8


def add_four(sums: Written, lower: Reals, pivots: Reals, entries: Indices, columns: Indices, n: int) -> None:
    """Apart, since GCC would otherwise vectorise across the fours, at a third of the speed."""
    a = lower[entries[0] :]
    b = lower[entries[1] :]
    c = lower[entries[2] :]
    d = lower[entries[3] :]
    fa = a[0] * pivots[columns[entries[0]]]
    fb = b[0] * pivots[columns[entries[1]]]
    fc = c[0] * pivots[columns[entries[2]]]
    fd = d[0] * pivots[columns[entries[3]]]
    for i in range(n):
        sums[i] += (fa * a[i] + fb * b[i]) + (fc * c[i] + fd * d[i])


def subtract_group(
    work: Written,
    sums: Written,
    lower: Reals,
    pivots: Reals,
    entries: Indices,
    columns: Indices,
    rows: Indices,
    count: int,
    n: int,
) -> None:
    """What some columns of a factor take from a later one, if they have the same n rows left.

    Whole vectors are quicker than exact lengths, so up to seven entries too many are summed, and not used.
    """
    whole = (n + 7) // 8 * 8
    for i in range(whole):
        sums[i] = 0.0
    for k in range(count // 4):
        add_four(sums, lower, pivots, entries[4 * k :], columns, whole)
    for k in range(count - count % 4, count):
        add_multiple(sums, lower[entries[k]] * pivots[columns[entries[k]]], lower[entries[k] :], whole)
    add_sparse_multiple(work, -1.0, sums, rows, n)


def safe_pivot(pivot: float, diagonal: float) -> float:
    """A pivot has its diagonal entry's sign, unless rounding has wiped it out."""
    if pivot * diagonal <= 0.0 or pivot != pivot:
        pivot = 1e-10 * diagonal + (1e-7 if diagonal > 0.0 else -1e-7)
    return pivot


def ldl_factor(
    out: Written,
    work: Written,
    sums: Written,
    diagonal: Written,
    values: Reals,
    slots: Indices,
    targets: Indices,
    starts: Indices,
    rows: Indices,
    columns: Indices,
    row_groups: Indices,
    groups: Indices,
    row_entries: Indices,
    count: int,
    singles: int,
    n: int,
) -> None:
    """The first `singles` columns are short, and send their products to `targets`. Each other column
    gathers from the earlier ones."""
    pivots = out[starts[n] :]
    for p in range(starts[n] + n + 8):
        out[p] = 0.0
    scatter_add(out, values, slots, count)
    copy(diagonal, pivots, n)
    k = 0
    for j in range(singles):
        pivots[j] = safe_pivot(pivots[j], diagonal[j])
        inverse = 1.0 / pivots[j]
        for p in range(starts[j], starts[j + 1]):
            factor = out[p] * inverse
            for q in range(p, starts[j + 1]):
                out[targets[k]] -= factor * out[q]
                k += 1
            out[p] = factor
    for j in range(singles, n):
        work[j] = pivots[j]
        for p in range(starts[j], starts[j + 1]):
            work[rows[p]] = out[p]
        for g in range(row_groups[j], row_groups[j + 1]):
            p = row_entries[groups[g]]
            left = starts[columns[p] + 1] - p
            members = groups[g + 1] - groups[g]
            if members == 1:
                add_sparse_multiple(work, -out[p] * pivots[columns[p]], out[p:], rows[p:], left)
            else:
                subtract_group(
                    work, sums, out, pivots, row_entries[groups[g] :], columns, rows[p:], members, left
                )
        pivots[j] = safe_pivot(work[j], diagonal[j])
        inverse = 1.0 / pivots[j]
        for p in range(starts[j], starts[j + 1]):
            out[p] = work[rows[p]] * inverse


def forward_four(work: Written, j: int, factors: Reals, starts: Indices, rows: Indices, n: int) -> None:
    """For the columns from j on, whose last n rows are the same."""
    for k in range(j, j + 3):
        for p in range(starts[k], starts[k + 1] - n):
            work[rows[p]] -= factors[p] * work[k]
    a = factors[starts[j + 1] - n :]
    b = factors[starts[j + 2] - n :]
    c = factors[starts[j + 3] - n :]
    d = factors[starts[j + 3] :]
    tail = rows[starts[j + 3] :]
    fa = work[j]
    fb = work[j + 1]
    fc = work[j + 2]
    fd = work[j + 3]
    first = tail[0]
    run = unbroken(tail, n)
    for i in range(run):
        work[first + i] -= (fa * a[i] + fb * b[i]) + (fc * c[i] + fd * d[i])
    for i in range(run, n):
        work[tail[i]] -= (fa * a[i] + fb * b[i]) + (fc * c[i] + fd * d[i])


def backward_four(work: Written, j: int, factors: Reals, starts: Indices, rows: Indices, n: int) -> None:
    a = factors[starts[j + 1] - n :]
    b = factors[starts[j + 2] - n :]
    c = factors[starts[j + 3] - n :]
    d = factors[starts[j + 3] :]
    tail = rows[starts[j + 3] :]
    sa = 0.0
    sb = 0.0
    sc = 0.0
    sd = 0.0
    for back in range(n):
        i = n - 1 - back
        sa += a[i] * work[tail[i]]
        sb += b[i] * work[tail[i]]
        sc += c[i] * work[tail[i]]
        sd += d[i] * work[tail[i]]
    work[j] -= sa
    work[j + 1] -= sb
    work[j + 2] -= sc
    work[j + 3] -= sd
    for back in range(3):
        k = j + 2 - back
        total = work[k]
        for p in range(starts[k], starts[k + 1] - n):
            total -= factors[p] * work[rows[p]]
        work[k] = total


def ldl_solve(
    out: Written,
    work: Written,
    factors: Reals,
    right: Reals,
    order: Indices,
    starts: Indices,
    rows: Indices,
    columns: Indices,
    tails: Indices,
    singles: int,
    n: int,
) -> None:
    """Short columns are taken entry by entry, and long ones in fours where they share their `tails`."""
    gather(work, right, order, n)
    for p in range(starts[singles]):
        work[rows[p]] -= factors[p] * work[columns[p]]
    j = singles
    while j < n:
        p = starts[j]
        if tails[j] > 0:
            forward_four(work, j, factors, starts, rows, tails[j])
            j += 4
        else:
            add_sparse_multiple(work, -work[j], factors[p:], rows[p:], starts[j + 1] - p)
            j += 1
    pivots = factors[starts[n] :]
    for i in range(n):
        work[i] = work[i] / pivots[i]
    while j > singles:
        if tails[j - 1] > 0:
            j -= 4
            backward_four(work, j, factors, starts, rows, tails[j])
        else:
            j -= 1
            p = starts[j]
            work[j] -= sparse_inner(factors[p:], rows[p:], work, starts[j + 1] - p)
    for back in range(starts[singles]):
        p = starts[singles] - 1 - back
        work[columns[p]] -= factors[p] * work[rows[p]]
    scatter(out, work, order, n)
