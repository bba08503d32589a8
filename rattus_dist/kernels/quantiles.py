"""Cutting a run of counts into even parts, for bin edges and for a node's candidates."""

from rattus_dist.kernels.compiled import Array, in_place


@in_place
def even_cuts(counts: Array, most: int, cuts: Array) -> int:
    """Write at most `most` rising positions to `cuts` and return how many. Cut i follows count i.

    The cuts are those nearest the quantiles, except that no count weighs more than two
    parts. A value that holds most of the rows then gets a cut on each side and uses no others.
    """
    if len(counts) - 1 <= most:
        for i in range(len(counts) - 1):
            cuts[i] = i
        return max(len(counts) - 1, 0)

    total = 0.0
    for count in counts:
        total += count
    part, n_heavy = total / (most + 1), 0
    while True:
        light, heavy = 0.0, 0
        for count in counts:
            heavy += count > 2 * part
            light += count if count <= 2 * part else 0.0
        if heavy <= n_heavy:
            break
        part, n_heavy = light / (most + 1 - 2 * heavy), heavy

    n_cuts, quantile, below = 0, 1, 0.0
    for i in range(len(counts)):
        above = below + min(counts[i], 2 * part)
        while quantile <= most and quantile * part <= above:
            cut = i - 1 if 2 * quantile * part <= (below + above) * (1 + 1e-12) else i
            cut = min(max(cut, 0), len(counts) - 2)
            if n_cuts == 0 or cuts[n_cuts - 1] < cut:
                cuts[n_cuts] = cut
                n_cuts += 1
            quantile += 1
        below = above
    return n_cuts
