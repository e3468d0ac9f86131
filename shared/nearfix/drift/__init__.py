"""Notices, from a running site's own traffic, that it no longer is as its file says. This goes beyond the paper.

Fusion sees where the stations disagree. `residuals` compares each with the others, `baseline` learns what is usual, and
`departure` weighs the evidence for a change. `pose_fit` explains it by a turn or a move, and `poses` decides which
station to blame. `walls` counts each wall's echoes. `monitor` joins poses and walls, and says what fusion must allow
for meanwhile. Only a station sees its samples, so `antennas` runs there. `wording` makes the alarm.
"""
