"""Fusion in a site that has walls. This goes beyond the paper, and follows multipath-based SLAM (Leitinger and others).

A *route* runs from the user over none, one or two walls to a station. Mirrored in those walls, the station becomes a
*virtual station* that receives the same path directly. So an echo is fused like a direct path, once it is known which
route it took.

1. `packing` lists the site's routes, and `tracing` says what each should measure of a user, and whether it exists.
2. `seeds` follows the strongest paths back along the routes that they may have taken. Where two meet, a user may be.
3. `pairing` pairs paths with routes one to one, and `fitting` fits the position and the clocks to the pairs, in turns.
4. `search` runs those for one epoch. It is compiled only for a site with walls.
5. `room` carries the errors of walls and poses into the covariance, and `fixes` gives the status.
6. `fusion` runs all that beside `Consensus`, and `agreement` chooses between their two fixes.

Positions, delays and clocks are in metres. A path's four coordinates are those of `model.coordinates`.
"""
