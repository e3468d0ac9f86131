"""The compiled steps of fusion, in their order: candidates, proposals, hypothesis, weights, decision, priors.

`records` holds what they pass between them, and `prediction` the one model of what a station measures.
"""
