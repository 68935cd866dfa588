"""A fill-reducing order, by the least approximate fill for each unknown eliminated, on a quotient graph.

Amestoy, Davis and Duff, "An approximate minimum degree ordering algorithm"; Rothberg and Eisenstat, "Node
selection strategies for bottom-up sparse matrix ordering".
"""

from .arguments import Ints


def list_neighbours(
    size: int, count: int, near: Ints, far: Ints, start: Ints, links: Ints, mark: Ints
) -> None:
    """The graph of these entries, with no loops or repeats. `start` comes in as zeros."""
    for k in range(count):
        if near[k] != far[k]:
            start[near[k] + 1] += 1
            start[far[k] + 1] += 1
    for i in range(size):
        start[i + 1] += start[i]
        mark[i] = start[i]
    for k in range(count):
        i, j = near[k], far[k]
        if i != j:
            links[mark[i]] = j
            links[mark[j]] = i
            mark[i] += 1
            mark[j] += 1
    for i in range(size):
        mark[i] = -1
    end = 0
    for i in range(size):
        first = start[i]
        start[i] = end
        for k in range(first, start[i + 1]):
            j = links[k]
            if mark[j] != i:
                mark[j] = i
                links[end] = j
                end += 1
    start[size] = end


def queue_for(fill: int) -> int:
    """Fills within a few per cent share a queue, so that few empty ones are searched."""
    first, rest = 0, fill
    while rest >= 64:
        first, rest = first + 32, rest // 2
    return first + rest


def order_by_degree(
    size: int, start: Ints, links: Ints, hub_degree: int, order: Ints, room: int, store: Ints, work: Ints
) -> None:
    """An eliminated unknown becomes a clique. Each other lists its cliques and then its own neighbours.

    `store` has two halves of `room` places, and the lists move to the other one when theirs is full.
    Unknowns with more than `hub_degree` neighbours would slow every step, so they simply come last.
    """
    begin, length, cliques = work, work[size:], work[2 * size :]
    # An unknown stands for `weight` alike ones, chained by `follower`. A clique has `members` of them.
    weight, follower, last, members = work[3 * size :], work[4 * size :], work[5 * size :], work[6 * size :]
    degree, outside, stamp, seen = work[7 * size :], work[8 * size :], work[9 * size :], work[10 * size :]
    queue, after, before, score = work[11 * size :], work[12 * size :], work[13 * size :], work[14 * size :]
    bucket = work[15 * size :]

    left, end, limit = size, 0, room
    for i in range(size):
        weight[i], follower[i], last[i], members[i] = 1, -1, i, 0
        cliques[i], stamp[i], seen[i], queue[i], bucket[i] = 0, -1, -1, -1, -1
        if start[i + 1] - start[i] > hub_degree:
            left -= 1
            weight[i], order[left] = 0, i
    for i in range(size):
        begin[i] = end
        if weight[i]:
            for k in range(start[i], start[i + 1]):
                if weight[links[k]]:
                    store[end] = links[k]
                    end += 1
            d = end - begin[i]
            degree[i] = d
            d = min(queue_for(d * d // 2), size - 1)
            score[i], after[i], before[i] = d, queue[d], -1
            if queue[d] >= 0:
                before[queue[d]] = i
            queue[d] = i
        length[i] = end - begin[i]

    done, least, comparison = 0, 0, 0
    while left:
        while queue[least] < 0:
            least += 1
        pivot = queue[least]
        queue[least] = after[pivot]
        if after[pivot] >= 0:
            before[after[pivot]] = -1
        left -= weight[pivot]
        weight[pivot] = 0
        if end + left > limit:
            end = room if limit == room else 0
            limit = end + room
            for i in range(size):
                if weight[i] or members[i] or i == pivot:
                    for k in range(length[i]):
                        store[end + k] = store[begin[i] + k]
                    begin[i] = end
                    end += length[i]

        # The new clique joins the pivot's cliques and neighbours.
        front, reach = end, 0
        for k in range(cliques[pivot] + 1):
            low, high = begin[pivot] + k, begin[pivot] + length[pivot]
            if k < cliques[pivot]:
                clique = store[low]
                low, high = begin[clique], begin[clique] + (length[clique] if members[clique] else 0)
                members[clique] = 0
            for place in range(low, high):
                i = store[place]
                if weight[i] and stamp[i] != pivot:
                    stamp[i], store[end] = pivot, i
                    end += 1
                    reach += weight[i]
                    if after[i] >= 0:
                        before[after[i]] = before[i]
                    if before[i] >= 0:
                        after[before[i]] = after[i]
                    else:
                        queue[score[i]] = after[i]

        # How much of each older clique lies outside it.
        for place in range(front, end):
            i = store[place]
            for k in range(begin[i], begin[i] + cliques[i]):
                clique = store[k]
                if stamp[clique] != pivot:
                    stamp[clique], outside[clique] = pivot, members[clique]
                outside[clique] -= weight[i]

        # Its members drop what it covers. One with nothing left is eliminated along with the pivot.
        for place in range(front, end):
            i = store[place]
            low = begin[i]
            kept, beyond, digest = low, 0, 0
            for k in range(low, low + cliques[i]):
                clique = store[k]
                if outside[clique] > 0:
                    beyond += outside[clique]
                    digest += clique
                    store[kept] = clique
                    kept += 1
                else:
                    members[clique] = 0
            middle = kept
            for k in range(low + cliques[i], low + length[i]):
                j = store[k]
                if weight[j] and stamp[j] != pivot:
                    beyond += weight[j]
                    digest += j
                    store[kept] = j
                    kept += 1
            if beyond:
                store[kept] = store[middle]
                store[middle] = pivot
                cliques[i], length[i], degree[i] = middle - low + 1, kept - low + 1, min(degree[i], beyond)
                digest %= size
                score[i], after[i] = digest, bucket[digest]
                bucket[digest] = i
            else:
                reach -= weight[i]
                left -= weight[i]
                follower[last[pivot]] = i
                weight[i], last[pivot] = 0, last[i]

        # Members with the same lists become one.
        for place in range(front, end):
            i = store[place]
            if weight[i]:
                digest = score[i]
                i = bucket[digest]
                bucket[digest] = -1
                while i >= 0 and after[i] >= 0:
                    comparison += 1
                    for k in range(begin[i], begin[i] + length[i]):
                        seen[store[k]] = comparison
                    previous, j = i, after[i]
                    while j >= 0:
                        k = 0
                        if length[j] == length[i]:
                            while k < length[j] and seen[store[begin[j] + k]] == comparison:
                                k += 1
                        if k == length[i]:
                            weight[i] += weight[j]
                            follower[last[i]] = j
                            weight[j], last[i], after[previous] = 0, last[j], after[j]
                        else:
                            previous = j
                        j = after[j]
                    i = after[i]

        kept = front
        for place in range(front, end):
            i = store[place]
            if weight[i]:
                store[kept] = i
                kept += 1
                d = min(degree[i] + reach, left) - weight[i]
                joined = reach - weight[i]
                degree[i] = d
                d = min(queue_for((d * d - joined * joined) // (2 * weight[i])), size - 1)
                score[i], after[i], before[i] = d, queue[d], -1
                if queue[d] >= 0:
                    before[queue[d]] = i
                queue[d], least = i, min(least, d)
        begin[pivot], length[pivot], members[pivot], end = front, kept - front, reach, kept
        while pivot >= 0:
            order[done] = pivot
            done += 1
            pivot = follower[pivot]
