"""Reports and priors as JSON: version 1, which knows only a line of antennas on one subcarrier.

Services still take it and finish what waits in it, and fusion answers a station that speaks it in kind.
"""

import math
from typing import Annotated

import numpy as np
from pydantic import AfterValidator, Field

from nearfix.estimation.measurement import MEASUREMENT, to_records
from nearfix.estimation.results import Path, Prior
from nearfix.messages.fields import ComplexNumber, Epoch, Matrix, Message, UserName
from nearfix.messages.limits import MAX_BATCH, MAX_MAGNITUDE, MAX_PATHS, MAX_TIME
from nearfix.messages.reports import MAX_NOTE, StationPrior, StationReport
from nearfix.types import Algorithm


def _require_covariance(matrix: Matrix) -> Matrix:
    (xx, xy), (yx, yy) = matrix
    in_range = 1 / MAX_MAGNITUDE < xx < MAX_MAGNITUDE and 1 / MAX_MAGNITUDE < yy < MAX_MAGNITUDE
    if not (in_range and xy * xy < xx * yy and abs(xy - yx) <= 1e-9 * math.sqrt(xx * yy)):
        raise ValueError("A covariance must be symmetric and positive definite")
    return matrix


class DirectPath(Message):
    """Where a station's line-of-sight path must be."""

    cosine: Annotated[float, Field(ge=-1, le=1)]
    inverse_range_per_m: Annotated[float, Field(ge=0, le=1e9)]
    wavefront_covariance: Annotated[Matrix, AfterValidator(_require_covariance)]


class ReportedPath(DirectPath):
    """One propagation path."""

    gain: ComplexNumber


class ReportMessage(Message):
    """What a station tells fusion about one snapshot."""

    user: UserName
    epoch: Epoch
    received_at: Annotated[float, Field(ge=0, le=MAX_TIME)]
    """When the station accepted the snapshot, in seconds of Unix time."""
    paths: Annotated[list[ReportedPath], Field(max_length=MAX_PATHS, fail_fast=True)]
    noise_variance: Annotated[float, Field(ge=0)]
    algorithm: Algorithm | None = None
    """What the snapshot asked for, if anything."""
    error: Annotated[str, Field(max_length=MAX_NOTE)] | None = None
    """Why the station could not estimate the snapshot."""

    def upgraded(self) -> StationReport:
        """Its paths have no aliases, which only the site can supply."""
        paths = [
            Path(p.cosine, p.inverse_range_per_m, complex(p.gain), np.array(p.wavefront_covariance)) for p in self.paths
        ]
        measured = self.user, self.epoch, self.received_at, to_records(paths).tobytes(), self.noise_variance
        return StationReport(*measured, algorithm=self.algorithm, failed=self.error is not None, note=self.error or "")


class PriorMessage(Message):
    """What one revision of a fix tells a station. The highest revision holds."""

    user: UserName
    epoch: Epoch
    revision: Annotated[int, Field(ge=1, lt=2**31)]
    direct_path: DirectPath | None
    """Null withdraws the prior of an earlier revision."""

    def upgraded(self) -> StationPrior:
        path = self.direct_path
        priors = [Prior(path.cosine, path.inverse_range_per_m, np.array(path.wavefront_covariance))] if path else []
        return StationPrior(self.user, self.epoch, self.revision, to_records(priors).tobytes())


def prior_as_json(prior: StationPrior) -> str:
    """A prior whose covariance this form cannot hold says nothing, and becomes a withdrawal."""
    direct = None
    for record in np.frombuffer(prior.records, MEASUREMENT):
        (u, q, _, _), ((xx, xy), (_, yy)) = record["mean"].tolist(), record["covariance"][:2, :2].tolist()
        try:
            direct = DirectPath(cosine=u, inverse_range_per_m=q, wavefront_covariance=((xx, xy), (xy, yy)))
        except ValueError:
            direct = None
    message = PriorMessage(user=prior.user, epoch=prior.epoch, revision=prior.revision, direct_path=direct)
    return message.model_dump_json()


ReportBatch = Annotated[list[ReportMessage], Field(max_length=MAX_BATCH, fail_fast=True)]
PriorBatch = Annotated[list[PriorMessage], Field(max_length=MAX_BATCH, fail_fast=True)]
