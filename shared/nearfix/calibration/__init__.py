"""Fitting antenna gains, delays, station poses, direction errors and echo maps to a walk past known points.

Epoch n, sent from the known position p_n, gives at antenna m and the subcarrier offset f_k

    y[n, m, k] = α_n·g_m·exp(−j·2π·f_k·(τ_m + t_n))·a_m(p_n; pose) + echoes + noise.

a is the direct path's response. The gains g, the delays τ and the pose are wanted. Each epoch's complex factor α_n and
clock offset t_n are unknown too. `procedure` runs the steps: `paths` for a station that measures paths, or `room` and
`mapping` for one that measures places, and then a `trial` on points that were held out. `held_out` has the rule by
which each learnt part is kept or dropped.

A threshold whose comment gives no derivation is empirical.
"""
