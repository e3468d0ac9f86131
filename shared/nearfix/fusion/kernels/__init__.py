"""The compiled steps of fusion. `decision.decide` runs them in this order:

1. `candidates` lists what each reported path or place may be: a direct path, an alias of one, or a floor's echo.
2. `proposals` starts hypotheses from the likeliest candidates, and `hypothesis` fits and grows each.
   Where stations are small, `time_differences` starts more from their delays.
3. `weights` gives every hypothesis its probability, from its `cues` and the echoes in the `walls`.
4. `modes` merges nearby hypotheses into the fix and its rivals.
5. `priors` predicts each station's direct path from the other stations.

`prediction` is the measurement model that all of them use, and `records` holds what they pass between them.

"The paper" is that of `nearfix.paper`, whose Section V and Algorithm 3 are GFCL. A *level* is the natural logarithm of
an amplitude over the noise's, in nepers (8.7 dB). Odds and likelihoods are natural logarithms too, in nats. *Clutter*
is any reported path that the hypothesis at hand does not explain.
"""
