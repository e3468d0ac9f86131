"""The compiled inner loops of the channel estimator. The tests compare them with `nearfix.model` in plain NumPy.

There is one pursuit and one Newton refinement. They reach a radio through `signals`, where `general` serves any radio
and `line` is its fast special case, a uniform line on one subcarrier. Each kind of geometry has its own search. Numba
compiles only those that a site's radios use.
"""
