"""VNNCE as published, in plain NumPy, to be read beside the paper.

The paper is "Joint Channel Estimation and Cooperative Localization for Near-Field Ultra-Massive MIMO" by Cao, He,
Yu, Song, Huang, Zhang, Gong and Letaief. `codebook` is its Section IV, `newton` Algorithm 1, `estimator` Algorithm 2.
"""

from nearfix.paper.vnnce.estimator import PublishedEstimator

__all__ = ["PublishedEstimator"]
