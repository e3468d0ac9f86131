"""Notices, from a running site's own traffic, that it no longer is as its file says. This goes beyond the paper.

Fusion sees where the stations disagree. `linearisation` gives their errors at the fixes, and `agreement` the likelihood
of those, whichever paths are direct. From the `history`, `baseline` learns their usual sizes and `biases`. `window`
weighs the evidence of the latest places for one of the `causes`, and `suspicions` says when that proves a knock.
`latest` needs no second place. `poses` joins these, and `walls` counts each wall's echoes. `monitor` joins poses and
walls, and says what fusion must allow for meanwhile.

A *place* is the one fix that is kept of a small square of the floor, so that a user who stands still counts once.
Neighbouring places share their echoes, so each is only a share of an independent *trial*. A *knock* is a turn or a move
of a station. Evidence is a log likelihood ratio, in nats. A station that *measures places* is another matter: its
antennas surround the user, so it reports positions in place of paths.

Only a station sees its samples, so `antennas` runs there. `wording` makes the alarm.
"""
