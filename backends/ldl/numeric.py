"""The left-looking factorisation of the panels, and solves with it.

Ng and Peyton, "Block sparse Cholesky algorithms on advanced uniprocessor computers".
"""

from .arguments import Ints, Longs, Reals, add_product


def factor_panels(
    panels: int,
    panel: Ints,
    firsts: Ints,
    row_starts: Longs,
    rows: Ints,
    starts: Longs,
    count: int,
    slots: Longs,
    values: Reals,
    L: Reals,
    pivots: Reals,
    work: Ints,
    gross: Reals,
    scaled: Reals,
    update: Reals,
) -> None:
    """Each pivot keeps the sign of its diagonal entry, as it must in a quasi-definite matrix.

    `gross` sums the magnitudes that went into a pivot. One that is lost in their rounding is raised above it.
    """
    size = firsts[panels]
    # Each finished panel waits in the list of the next one that it updates, from its row `cursor` on.
    waiting, after, cursor = work, work[size:], work[2 * size :]
    local, targets = work[3 * size :], work[4 * size :]
    for k in range(starts[panels]):
        L[k] = 0.0
    for k in range(count):
        L[slots[k]] += values[k]
    for k in range(size):
        waiting[k], gross[k] = -1, 0.0

    for own in range(panels):
        first, end = firsts[own], firsts[own + 1]
        width, height = end - first, row_starts[own + 1] - row_starts[own]
        block, own_rows = L[starts[own] :], rows[row_starts[own] :]
        for r in range(height):
            local[own_rows[r]] = r
        for c in range(width):
            pivots[first + c] = block[c * height + c]

        source = waiting[own]
        while source >= 0:
            depth, stride = firsts[source + 1] - firsts[source], row_starts[source + 1] - row_starts[source]
            part, part_rows = (
                L[starts[source] + cursor[source] :],
                rows[row_starts[source] + cursor[source] :],
            )
            weights, tall, wide = pivots[firsts[source] :], stride - cursor[source], 1
            while wide < tall and part_rows[wide] < end:
                wide += 1
            for r in range(tall):
                targets[r] = local[part_rows[r]]
            if depth == 1 or tall * wide * depth < 100:
                for k in range(depth):
                    line = part[k * stride :]
                    for c in range(wide):
                        column, factor = block[targets[c] * height :], line[c] * weights[k]
                        for r in range(c, tall):
                            column[targets[r]] -= factor * line[r]
            else:
                for k in range(depth):
                    for c in range(wide):
                        scaled[k * wide + c] = -weights[k] * part[k * stride + c]
                if targets[tall - 1] - targets[0] == tall - 1:
                    corner = block[targets[0] * (height + 1) :]
                    add_product(tall, wide, depth, part, stride, scaled, 1.0, corner, height)
                else:
                    add_product(tall, wide, depth, part, stride, scaled, 0.0, update, tall)
                    for c in range(wide):
                        column, line = block[targets[c] * height :], update[c * tall :]
                        for r in range(c, tall):
                            column[targets[r]] += line[r]
            following = after[source]
            if wide < tall:
                cursor[source] += wide
                later = panel[part_rows[wide]]
                after[source] = waiting[later]
                waiting[later] = source
            source = following

        for r in range(height):
            update[r] = 0.0
        for c in range(width):
            left = c - c % 8
            if c and c == left:
                wide = min(8, width - c)
                for k in range(c):
                    for r in range(wide):
                        scaled[k * wide + r] = -pivots[first + k] * block[k * height + c + r]
                add_product(
                    height - c, wide, c, block[c:], height, scaled, 1.0, block[c * height + c :], height
                )
            column = block[c * height :]
            for k in range(left, c):
                line = block[k * height :]
                factor = line[c] * pivots[first + k]
                for r in range(c, height):
                    column[r] -= factor * line[r]
            sign = -1.0 if pivots[first + c] < 0.0 else 1.0
            pivot, total = sign * column[c], abs(pivots[first + c]) + gross[first + c] + update[c]
            if pivot <= 2e-16 * total:
                pivot = max(-pivot, 1e-14 * total, 1e-300)
            pivots[first + c], inverse = sign * pivot, sign / pivot
            column[c] = inverse
            for r in range(c + 1, height):
                entry = column[r] * inverse
                update[r] += abs(entry * column[r])
                column[r] = entry
        if height > width:
            for r in range(width, height):
                gross[own_rows[r]] += update[r]
            later = panel[own_rows[width]]
            cursor[own], after[own] = width, waiting[later]
            waiting[later] = own


def solve_panels(
    panels: int,
    order: Ints,
    firsts: Ints,
    row_starts: Longs,
    rows: Ints,
    starts: Longs,
    L: Reals,
    right: Reals,
    found: Reals,
    x: Reals,
    front: Reals,
) -> None:
    """The panels' diagonals hold the reciprocals of the pivots."""
    size = firsts[panels]
    for k in range(size):
        x[k] = right[order[k]]
    for own in range(panels):
        first, height = firsts[own], row_starts[own + 1] - row_starts[own]
        width, block, own_rows = firsts[own + 1] - first, L[starts[own] :], rows[row_starts[own] :]
        if width < 4:
            for c in range(width):
                column, value = block[c * height :], x[first + c]
                x[first + c] = value * column[c]
                for r in range(c + 1, height):
                    x[own_rows[r]] -= value * column[r]
        else:
            for r in range(height):
                front[r] = x[own_rows[r]]
            for c in range(width):
                column, value = block[c * height :], front[c]
                front[c] = value * column[c]
                for r in range(c + 1, height):
                    front[r] -= value * column[r]
            for r in range(height):
                x[own_rows[r]] = front[r]
    for back in range(panels):
        own = panels - 1 - back
        first, height = firsts[own], row_starts[own + 1] - row_starts[own]
        width, block, own_rows = firsts[own + 1] - first, L[starts[own] :], rows[row_starts[own] :]
        if width >= 4:
            for r in range(height):
                front[r] = x[own_rows[r]]
        for done in range(width):
            c = width - 1 - done
            column, value = block[c * height :], x[first + c]
            if width < 4:
                for r in range(c + 1, height):
                    value -= column[r] * x[own_rows[r]]
            else:
                for r in range(c + 1, height):
                    value -= column[r] * front[r]
                front[c] = value
            x[first + c] = value
    for k in range(size):
        found[order[k]] = x[k]
