"""From an order to the shape of the factor: its tree, its column counts and its panels.

Gilbert, Ng and Peyton, "An efficient algorithm to compute row and column counts for sparse Cholesky
factorization".
"""

from .arguments import Ints


def count_columns(
    size: int, start: Ints, links: Ints, order: Ints, parent: Ints, below: Ints, work: Ints
) -> None:
    """Rearranges `order` so that each subtree is consecutive, and counts the entries under each pivot."""
    place, root, tree, extent, moved = work, work[size:], work[2 * size :], work[3 * size :], work[4 * size :]
    for k in range(size):
        place[order[k]], root[k], tree[k], extent[k] = k, -1, -1, 1
    for k in range(size):
        for link in range(start[order[k]], start[order[k] + 1]):
            j = place[links[link]]
            while 0 <= j < k:
                above = root[j]
                root[j] = k
                if above < 0:
                    tree[j] = k
                    extent[k] += extent[j]
                j = above

    # From the top, each subtree takes the last places that its parent still has free.
    free, top = root, size
    for back in range(size):
        k = size - 1 - back
        if tree[k] < 0:
            moved[k] = top - 1
            top -= extent[k]
        else:
            moved[k] = free[tree[k]] - 1
            free[tree[k]] -= extent[k]
        free[k] = moved[k]
    first = root
    for k in range(size):
        j = moved[k]
        place[order[k]], first[j], below[j] = j, j + 1 - extent[k], 0
        parent[j] = moved[tree[k]] if tree[k] >= 0 else -1
    for i in range(size):
        order[place[i]] = i

    # A row's entries form a subtree. Add one at each of its leaves, and take one where their paths meet.
    last_leaf, last_seen, joined = tree, extent, moved
    for j in range(size):
        last_leaf[j], last_seen[j], joined[j] = -1, -1, j
    for j in range(size):
        for link in range(start[order[j]], start[order[j] + 1]):
            i = place[links[link]]
            if i > j:
                if last_seen[i] < first[j]:
                    below[j] += 1
                    meeting = last_leaf[i]
                    if meeting < 0:
                        meeting = i
                    while joined[meeting] != meeting:
                        joined[meeting] = joined[joined[meeting]]
                        meeting = joined[meeting]
                    below[meeting] -= 1
                    last_leaf[i] = j
                last_seen[i] = j
        if parent[j] >= 0:
            joined[j] = parent[j]
    for j in range(size):
        if parent[j] >= 0:
            below[parent[j]] += below[j]


def group_columns(
    size: int,
    shortest: int,
    widest: int,
    order: Ints,
    parent: Ints,
    below: Ints,
    place: Ints,
    panel: Ints,
    above: Ints,
    singles: Ints,
    work: Ints,
) -> None:
    """Merges columns with their parents into panels, wherever the zeros added cost less than is saved.

    Gives each unknown's final `place`, each place's `panel`, and the panel `above` each in their tree.
    Subtrees whose columns all have under `shortest` entries come first, unmerged, and `singles` counts those.
    """
    merges, padding = work[5 * size :], work[6 * size :]
    width, top, child, sibling, free = work, work[size:], work[2 * size :], work[3 * size :], work[4 * size :]
    for j in range(size):
        width[j], top[j], child[j], merges[j], padding[j] = 1, j, -1, 0, 0
    for j in range(size):
        if below[j] >= shortest:
            merges[j] = 1
        k = child[j]
        while k >= 0:
            front = width[j] + below[j]
            added = width[k] * (front - below[k])
            # A chain adds few zeros at a time, so all its earlier ones count, or it would never be cut.
            zeros = float(added + (padding[k] if 0 < front - below[k] <= 2 else 0))
            # In nanoseconds, for one factorisation and a few solves.
            if zeros * (5.0 + 0.1 * (front + width[k])) <= 100.0 + below[k] * (5.0 + 0.6 * below[k]):
                width[j] += width[k]
                top[k], padding[j] = j, min(padding[j] + padding[k] + added, 1_000_000_000)
            k = sibling[k]
        # Narrow children that fill most of its front, like the rows of dense data, share panels instead.
        k, mate = child[j], -1
        while k >= 0:
            if top[k] == k and 4 * below[k] >= 3 * (1 + below[j]):
                if mate >= 0 and width[k] + width[mate] <= min(below[k] // 3, 32):
                    width[max(k, mate)] = width[k] + width[mate]
                    top[min(k, mate)] = max(k, mate)
                    mate = max(k, mate)
                else:
                    mate = k
            k = sibling[k]
        if merges[j] and parent[j] >= 0:
            merges[parent[j]], k = 1, child[parent[j]]
            if k >= 0 and below[k] > below[j]:  # the fullest child is tried first
                sibling[j] = sibling[k]
                sibling[k] = j
            else:
                sibling[j], child[parent[j]] = k, j
    for back in range(size):
        top[size - 1 - back] = top[top[size - 1 - back]]

    end = 0
    for j in range(size):
        if merges[j] == 0:
            free[j], panel[end] = end, end
            end += 1
    singles[0], count = end, end
    for j in range(size):
        if merges[j] and top[j] == j:
            free[j] = end
            pieces = (width[j] + widest - 1) // widest
            for k in range(width[j]):
                panel[end + k] = count + k * pieces // width[j]
            end += width[j]
            count += pieces
    for j in range(size):
        place[order[j]] = free[top[j]]
        free[top[j]] += 1
    for k in range(count):
        above[k] = k + 1
    for j in range(size):
        if top[j] == j:
            # The parent's panels are entered at the first, which each of the others lies above.
            k = top[parent[j]] if parent[j] >= 0 else -1
            above[panel[place[order[j]]]] = panel[free[k] - width[k]] if k >= 0 else -1
    for i in range(size):
        order[place[i]] = i


def list_rows(
    size: int,
    start: Ints,
    links: Ints,
    order: Ints,
    place: Ints,
    panel: Ints,
    above: Ints,
    ends: Ints,
    writes: int,
    rows: Ints,
    mark: Ints,
) -> None:
    """Appends each row to the panels that hold it. Unless it `writes`, this only advances their `ends`."""
    for i in range(size):
        own = panel[i]
        mark[own] = i
        if writes:
            rows[ends[own]] = i
        ends[own] += 1
        for link in range(start[order[i]], start[order[i] + 1]):
            j = place[links[link]]
            if j < i:
                holder = panel[j]
                while mark[holder] != i:
                    mark[holder] = i
                    if writes:
                        rows[ends[holder]] = i
                    ends[holder] += 1
                    holder = above[holder]


def locate_entries(
    count: int,
    near: Ints,
    far: Ints,
    place: Ints,
    panel: Ints,
    firsts: Ints,
    row_starts: Ints,
    rows: Ints,
    starts: Ints,
    slots: Ints,
) -> None:
    """Where each entry of the matrix lies in the panels, which are stored by columns."""
    for k in range(count):
        i, j = max(place[near[k]], place[far[k]]), min(place[near[k]], place[far[k]])
        own = panel[j]
        own_rows, height = rows[row_starts[own] :], row_starts[own + 1] - row_starts[own]
        low, span = j - firsts[own], height - j + firsts[own] if i > j else 1
        while span > 1:
            half = span // 2
            low += half if own_rows[low + half] <= i else 0
            span -= half
        slots[k] = starts[own] + (j - firsts[own]) * height + low


def locate_updates(
    singles: int, panel: Ints, firsts: Ints, row_starts: Ints, rows: Ints, starts: Ints, slots: Ints
) -> None:
    """Likewise for the product of each two entries of a single column."""
    k = 0
    for single in range(singles):
        for c in range(starts[single] + 1, starts[single + 1]):
            own = panel[rows[c]]
            own_rows, height = rows[row_starts[own] :], row_starts[own + 1] - row_starts[own]
            low = rows[c] - firsts[own]
            column = starts[own] + low * height
            for r in range(c, starts[single + 1]):
                stride = 1
                while own_rows[low] < rows[r]:
                    if low + stride < height and own_rows[low + stride] <= rows[r]:
                        low += stride
                        stride += stride
                    else:
                        stride //= 2
                slots[k] = column + low
                k += 1
