"""The estimators that the paper compares itself with, in plain NumPy, each behind `nearfix.Estimator`.

All take a uniform linear array, in white noise, so that their whitening is the identity. P-SOMP and P-SIGW also take
the subcarriers and the hybrid combiner that they were designed for.
"""

from nearfix.paper.baselines.nnomp import NearFieldNomp
from nearfix.paper.baselines.oracle import OracleLeastSquares
from nearfix.paper.baselines.psigw import PolarSigw
from nearfix.paper.baselines.pursuit import FarFieldSwomp, PolarSomp

__all__ = ["FarFieldSwomp", "NearFieldNomp", "OracleLeastSquares", "PolarSigw", "PolarSomp"]
