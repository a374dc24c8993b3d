"""Digests: any number of haloes, reduced to moments in fine cells.

A cell is a narrow range of log10 mass, and of error or distance if the haloes list those. It keeps
its haloes' count and their first two moments. These are plain sums, so the digests of separate
blocks and files add. See "The digest" in docs/methods.md. A catalogue passes through these stages:

    rows ─► digest ─► cloud ─► nodes

A *cloud* is a set of weighted points that has the digest's moments. The *nodes* are a few hundred
weighted points over which a smooth function has the same sum as over the cloud.
"""
