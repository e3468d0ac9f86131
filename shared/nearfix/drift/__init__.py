"""Notices, from a running site's own traffic, that it no longer is as its file says. This goes beyond the paper.

Fusion sees where the stations disagree. `residuals` compares each with the others, `pose_fit` explains that by a turn
or a move, and `poses` decides which station to blame. `walls` counts each wall's echoes. `monitor` joins the two, and
says what fusion must allow for meanwhile. Only a station sees its samples, so `antennas` runs there. `wording` makes
the alarm.
"""
