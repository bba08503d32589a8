"""Cutting a run of counts into even parts, for bin edges and for a node's candidates."""

from rattus_dist.kernels.compiled import Array, kernel


@kernel
def even_cuts(sizes: Array, most: int, cuts: Array) -> int:
    """Write at most `most` rising positions to `cuts` and return how many. Cut i follows size i.

    The cuts are those nearest the quantiles, except that no size counts for more than two
    parts. A value that holds most of the rows then gets a cut on each side and uses no others.
    """
    if len(sizes) - 1 <= most:
        for i in range(len(sizes) - 1):
            cuts[i] = i
        return max(len(sizes) - 1, 0)

    total = 0.0
    for size in sizes:
        total += size
    part, n_heavy = total / (most + 1), 0
    while True:
        light, heavy = 0.0, 0
        for size in sizes:
            heavy += size > 2 * part
            light += size if size <= 2 * part else 0.0
        if heavy <= n_heavy:
            break
        part, n_heavy = light / (most + 1 - 2 * heavy), heavy

    n_cuts, quantile, below = 0, 1, 0.0
    for i in range(len(sizes)):
        above = below + min(sizes[i], 2 * part)
        while quantile <= most and quantile * part <= above:
            cut = i - 1 if 2 * quantile * part <= (below + above) * (1 + 1e-12) else i
            cut = min(max(cut, 0), len(sizes) - 2)
            if n_cuts == 0 or cuts[n_cuts - 1] < cut:
                cuts[n_cuts] = cut
                n_cuts += 1
            quantile += 1
        below = above
    return n_cuts
