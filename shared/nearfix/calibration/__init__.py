"""Fitting antenna gains, delays, station poses, direction errors and the room to a walk of users all over a site.

Epoch n, sent from the position p_n, gives at antenna m and the subcarrier offset f_k

    y[n, m, k] = α_n·g_m·exp(−j·2π·f_k·(τ_m + t_n))·a_m(p_n; pose) + echoes + noise.

a is the direct path's response. The gains g, the delays τ and the pose are wanted. Each epoch's complex factor α_n and
clock offset t_n are unknown too, and so is p_n unless it was noted. `procedure` chooses the steps for a walk:

| Station | In a `survey` | In ordinary `traffic` |
|---|---|---|
| Measures paths | `alignment`, then `refinement` | `screening` finds the users first, then the same |
| Measures places | `room` and `mapping` | `restart` and `rephasing`, if it was surveyed before |
| Either is judged by | `trial`: the fixes' errors | `agreement`: how well the fixes explain the samples |

Users, poses and error scales always come from `nearfix.adjustment`. `steadiness` first cuts the walk where phases
change, and `reflectors` adds the walls last. `held_out` has the rule by which each learnt part is kept or dropped.

A threshold whose comment gives no derivation is empirical.
"""
