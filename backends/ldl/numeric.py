"""The left-looking factorisation of the panels, and solves with it.

Ng and Peyton, "Block sparse Cholesky algorithms on advanced uniprocessor computers".
"""

from .arguments import Ints, Reals, add_product


def enter_values(
    panels: int,
    firsts: Ints,
    starts: Ints,
    count: int,
    slots: Ints,
    values: Reals,
    L: Reals,
    signs: Reals,
    gross: Reals,
) -> None:
    """Each pivot will keep the sign of its diagonal entry, as it must in a quasi-definite matrix.

    `gross` sums the magnitudes that go into a pivot. One that is lost in their rounding is raised above it.
    """
    for k in range(starts[panels]):
        L[k] = 0.0
    for k in range(count):
        L[slots[k]] += values[k]
    for own in range(panels):
        first, width = firsts[own], firsts[own + 1] - firsts[own]
        stride = (starts[own + 1] - starts[own]) // width + 1 if width > 1 else 0
        for c in range(width):
            entry = L[starts[own] + c * stride]
            signs[first + c], gross[first + c] = -1.0 if entry < 0.0 else 1.0, abs(entry)
            gross[firsts[panels] + first + c] = 0.0


def factor_singles(
    singles: int, rows: Ints, starts: Ints, slots: Ints, L: Reals, signs: Reals, gross: Reals
) -> None:
    """Each sends its products straight to their slots, since a panel's bookkeeping would outweigh them."""
    k = 0
    for single in range(singles):
        low, high = starts[single], starts[single + 1]
        pivot = signs[single] * L[low]
        if pivot <= 2e-16 * gross[single]:
            pivot = max(-pivot, 1e-14 * gross[single], 1e-300)
        inverse = signs[single] / pivot
        L[low] = inverse
        for c in range(low + 1, high):
            factor = L[c] * inverse
            gross[rows[c]] += abs(factor * L[c])
            for r in range(c, high):
                L[slots[k]] -= factor * L[r]
                k += 1
            L[c] = factor


def factor_panels(
    team: int,
    low: int,
    high: int,
    ends: int,
    teams: Ints,
    panels: int,
    panel: Ints,
    firsts: Ints,
    row_starts: Ints,
    rows: Ints,
    starts: Ints,
    L: Reals,
    pivots: Reals,
    gross: Reals,
    work: Ints,
    scaled: Reals,
    update: Reals,
) -> None:
    """Gives some panels the updates that this team holds, and finishes those that are marked as `ends`.

    `pivots` comes in holding their signs. Teams 0 and 1 may run at once, so where a panel is marked 2, as
    shared, team 1 works in the second halves of `L` and `gross`. Whoever finishes it adds those in.
    """
    size, stored = firsts[panels], starts[panels]
    aside, own_gross = stored if team == 1 else 0, gross[size if team == 1 else 0 :]
    # Each finished panel waits in the list of the next one that it updates, from its row `cursor` on.
    waiting, after, cursor = work, work[size:], work[2 * size :]
    local, targets = work[3 * size :], work[4 * size :]
    for own in range(low, high):
        first, end = firsts[own], firsts[own + 1]
        width, height = end - first, row_starts[own + 1] - row_starts[own]
        block, own_rows = L[starts[own] + (aside if teams[own] == 2 else 0) :], rows[row_starts[own] :]
        source = waiting[own]
        waiting[own] = -1
        for r in range(height if source >= 0 else 0):
            local[own_rows[r]] = r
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

        if teams[own] != ends:
            width, height = 0, 0
        block = L[starts[own] :]
        for k in range(width * height if ends == 2 else 0):
            block[k] += block[stored + k]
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
            for k in range(left, c - 1, 2):
                line, other = block[k * height :], block[(k + 1) * height :]
                factor, second = line[c] * pivots[first + k], other[c] * pivots[first + k + 1]
                for r in range(c, height):
                    column[r] -= factor * line[r] + second * other[r]
            if (c - left) % 2:
                line = block[(c - 1) * height :]
                factor = line[c] * pivots[first + c - 1]
                for r in range(c, height):
                    column[r] -= factor * line[r]
            sign = pivots[first + c]
            pivot, total = sign * column[c], gross[first + c] + gross[size + first + c] + update[c]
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
                own_gross[own_rows[r]] += update[r]
            later = panel[own_rows[width]]
            cursor[own], after[own] = width, waiting[later]
            waiting[later] = own


def solve_panels(
    singles: int,
    panels: int,
    order: Ints,
    firsts: Ints,
    row_starts: Ints,
    rows: Ints,
    starts: Ints,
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
    for single in range(singles):
        p = x[single]
        x[single] = p * L[starts[single]]
        for r in range(starts[single] + 1, starts[single + 1]):
            x[rows[r]] -= p * L[r]
    # Columns go four at a time, which reads the front a quarter as often. The last few go singly.
    for own in range(singles, panels):
        first, height = firsts[own], row_starts[own + 1] - row_starts[own]
        width, block, own_rows = firsts[own + 1] - first, L[starts[own] :], rows[row_starts[own] :]
        if width >= 4:
            for r in range(height):
                front[r] = x[own_rows[r]]
            for c in range(0, width - 3, 4):
                A, B = block[c * height :], block[(c + 1) * height :]
                C, D = block[(c + 2) * height :], block[(c + 3) * height :]
                p = front[c]
                q = front[c + 1] - p * A[c + 1]
                s = front[c + 2] - p * A[c + 2] - q * B[c + 2]
                t = front[c + 3] - p * A[c + 3] - q * B[c + 3] - s * C[c + 3]
                front[c], front[c + 1] = p * A[c], q * B[c + 1]
                front[c + 2], front[c + 3] = s * C[c + 2], t * D[c + 3]
                for r in range(c + 4, height):
                    front[r] -= p * A[r] + q * B[r] + s * C[r] + t * D[r]
            for r in range(height):
                x[own_rows[r]] = front[r]
        for c in range(width - width % 4, width):
            A, p = block[c * height :], x[first + c]
            x[first + c] = p * A[c]
            for r in range(c + 1, height):
                x[own_rows[r]] -= p * A[r]
    for back in range(panels - singles):
        own = panels - 1 - back
        first, height = firsts[own], row_starts[own + 1] - row_starts[own]
        width, block, own_rows = firsts[own + 1] - first, L[starts[own] :], rows[row_starts[own] :]
        for done in range(width % 4):
            c = width - 1 - done
            A, p = block[c * height :], x[first + c]
            for r in range(c + 1, height):
                p -= A[r] * x[own_rows[r]]
            x[first + c] = p
        if width >= 4:
            for r in range(height):
                front[r] = x[own_rows[r]]
            for done in range(width % 4, width, 4):
                c = width - 4 - done
                A, B = block[c * height :], block[(c + 1) * height :]
                C, D = block[(c + 2) * height :], block[(c + 3) * height :]
                p, q, s, t = front[c], front[c + 1], front[c + 2], front[c + 3]
                for r in range(c + 4, height):
                    p, q = p - A[r] * front[r], q - B[r] * front[r]
                    s, t = s - C[r] * front[r], t - D[r] * front[r]
                s -= C[c + 3] * t
                q -= B[c + 2] * s + B[c + 3] * t
                p -= A[c + 1] * q + A[c + 2] * s + A[c + 3] * t
                front[c], front[c + 1], front[c + 2], front[c + 3] = p, q, s, t
            for c in range(width):
                x[first + c] = front[c]
    for back in range(singles):
        single = singles - 1 - back
        p = x[single]
        for r in range(starts[single] + 1, starts[single + 1]):
            p -= L[r] * x[rows[r]]
        x[single] = p
    for k in range(size):
        found[order[k]] = x[k]
