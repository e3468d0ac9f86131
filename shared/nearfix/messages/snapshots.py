"""A snapshot, and its JSON form."""

import codecs
import json
import operator
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Annotated, Any, Generic, Self, TypeVar, get_args

import numpy as np
from numpy.typing import NDArray
from pydantic import ConfigDict, Field, TypeAdapter, ValidationError, model_validator

from nearfix.errors import InputError
from nearfix.messages import limits
from nearfix.messages.fields import NAME_PATTERN, ComplexNumber, ComplexVector, Epoch, Message, UserName, explain, whole
from nearfix.messages.limits import MAX_BATCH, MAX_EPOCH, MAX_MAGNITUDE, MAX_NAME, MAX_TIME, MIN_EPOCH
from nearfix.recordings.matching import microseconds
from nearfix.support.printing import brief_repr
from nearfix.types import Algorithm, FloatArray

_NAME = re.compile(rf"(?!.*[\ud800-\udfff]){NAME_PATTERN}")  # half a surrogate pair has no UTF-8
_ALGORITHMS = (None, *get_args(Algorithm))


def is_name(user: object) -> bool:
    return isinstance(user, str) and len(user) <= MAX_NAME and _NAME.fullmatch(user) is not None


@dataclass(frozen=True, slots=True, eq=False)
class Snapshot:
    """What one station's array received of one user's pilot, as `StationClient.send` takes it."""

    user: str
    epoch: int | None = None
    """Chosen by the sender; the same at every station. With None, the site's `match_within_s` matches by `time_s`."""
    samples: NDArray[np.complex128] | NDArray[np.complex64] = field(default_factory=lambda: np.empty(0, np.complex128))
    """Shape (antennas or a combiner's outputs[, subcarriers][, looks]). Single precision is sent and stored as such."""
    pilot: complex = 1
    """The symbol that the user sent. The station divides the samples by it."""
    noise_variance: float | None = None
    """The noise variance per sample, in the squared units of the samples. With None the station estimates it."""
    algorithm: Algorithm | None = None
    """None leaves the choice to the station."""
    time_s: float | None = None
    """When it was received, in seconds on any one clock. Tracks need it, unless the site states an epoch period."""
    has_gaps: bool = False
    """Lets NaN stand for a sample that the radio lost. Otherwise NaN is refused, as the mistake that it mostly is."""
    carriers: Sequence[float] | FloatArray | None = None
    """In hertz, one for each look, where they hop. None, or NaN for one look, leaves them to the site file."""

    __repr__ = brief_repr

    def __post_init__(self) -> None:
        if isinstance(self.epoch, float):
            object.__setattr__(self, "epoch", whole(self.epoch))

    def check(self) -> None:
        """Raise InputError unless every field is within the limits of the API."""
        if fault := self._fault() or _fault_of_samples(np.asarray(self.samples), self.has_gaps):
            raise InputError(f"The snapshot of {self.user!r:.60} {when(self)} {fault}.")

    def same_as(self, other: "Snapshot") -> bool:
        """Whether the two carry the same measurement, however they were encoded."""
        options = self.pilot, self.noise_variance, self.algorithm, self.time_s
        same_options = options == (other.pilot, other.noise_variance, other.algorithm, other.time_s)
        carriers = ([] if each.carriers is None else each.carriers for each in (self, other))
        same_options = same_options and np.array_equal(next(carriers), next(carriers), equal_nan=True)
        return same_options and np.array_equal(self.samples, other.samples, equal_nan=True)

    def _fault(self) -> str | None:
        if not is_name(self.user):
            return f"needs a user name of 1 to {MAX_NAME} characters, none of them a control character"
        if self.epoch is None:
            if self.time_s is None:
                return "needs an epoch, or else time_s in a site that has match_within_s"
        elif not isinstance(self.epoch, (int, Integral)) or not MIN_EPOCH <= self.epoch <= MAX_EPOCH:
            return "needs an epoch that is a signed 64-bit integer"
        if self.pilot != 1 and not 1 / MAX_MAGNITUDE <= np.abs(complex(self.pilot)) <= MAX_MAGNITUDE:
            return f"has the pilot {self.pilot}; its magnitude must be {1 / MAX_MAGNITUDE:g} to {MAX_MAGNITUDE:g}"
        if self.noise_variance is not None and not 0 < float(self.noise_variance) <= MAX_MAGNITUDE**2:
            return f"has the noise variance {self.noise_variance}; give a positive number, or leave it out"
        if self.algorithm not in _ALGORITHMS:
            return f'names the algorithm {self.algorithm!r:.30}, not "default" or "published"'
        if self.time_s is not None and not (isinstance(self.time_s, (float, Real)) and abs(self.time_s) <= MAX_TIME):
            return f"has the time {self.time_s!r:.30}; give seconds, at most {MAX_TIME:g} from zero, or leave it out"
        if self.carriers is not None:
            carriers = np.asarray(self.carriers)
            if carriers.dtype.kind not in "fiu" or carriers.ndim != 1 or not 1 <= carriers.size <= limits.MAX_LOOKS:
                return f"has the carriers {self.carriers!r:.40}; give a list with one in hertz for each look"
        return None


def stored_epoch(snapshot: Snapshot) -> int:
    """The number under which a station keeps a checked snapshot: its epoch, or else its time in microseconds."""
    return microseconds(snapshot.time_s or 0) if snapshot.epoch is None else snapshot.epoch


def when(snapshot: Snapshot) -> str:
    """Names a snapshot among its user's, for a message: "at epoch 7"."""
    if snapshot.epoch is not None:
        return f"at epoch {snapshot.epoch!r:.30}"
    return "with no epoch" if snapshot.time_s is None else f"at time_s {snapshot.time_s!s:.30}"


def _fault_of_samples(samples: NDArray[Any], has_gaps: bool) -> str | None:
    if samples.ndim not in (1, 2, 3) or samples.dtype.kind not in "cfiu" or not samples.size:
        return f"has samples of shape {samples.shape} and type {samples.dtype}, not numbers by antenna and subcarrier"
    most = limits.MAX_ANTENNAS, limits.MAX_SUBCARRIERS, limits.MAX_LOOKS
    if samples.size > limits.MAX_SAMPLES or any(map(operator.gt, samples.shape, most)):
        return (
            f"has samples of shape {samples.shape}; the limits are {limits.MAX_ANTENNAS} antennas, "
            f"{limits.MAX_SUBCARRIERS} subcarriers, {limits.MAX_LOOKS} looks and {limits.MAX_SAMPLES} samples. "
            "Keep every second subcarrier"
        )
    if has_gaps and not (gaps := np.isnan(samples)).all():
        samples = samples[~gaps]
    # The energy is the quicker test, but in single precision it can overflow when no sample does.
    if not (float(np.vdot(samples, samples).real) <= MAX_MAGNITUDE or float(np.abs(samples).max()) <= MAX_MAGNITUDE):
        return f"has a sample that is NaN, infinite or larger than {MAX_MAGNITUDE:g}"
    return None


_Numbers = Annotated[list[float], Field(max_length=limits.MAX_ANTENNAS, fail_fast=True)]
_Rows = Annotated[list[_Numbers], Field(max_length=limits.MAX_ANTENNAS, fail_fast=True)]


class _OneSubcarrier(ComplexVector):
    re: _Numbers
    im: _Numbers


class _Band(ComplexVector):
    re: _Rows
    im: _Rows


class _BandWithLooks(ComplexVector):
    re: Annotated[list[_Rows], Field(max_length=limits.MAX_ANTENNAS, fail_fast=True)]
    im: Annotated[list[_Rows], Field(max_length=limits.MAX_ANTENNAS, fail_fast=True)]


_Samples = TypeVar("_Samples", bound=ComplexVector)


class SnapshotMessage(Message, Generic[_Samples]):
    """What a station's array heard of one user's pilot."""

    # Unknown keys are refused below. Pydantic would make an error of each, at about 2 kB apiece.
    model_config = ConfigDict(extra="allow", json_schema_extra={"additionalProperties": False})

    user: UserName
    epoch: Epoch | None = None
    """Chosen by the sender; the same at every station. If left out, the site's `match_within_s` matches by `time_s`."""
    samples: _Samples
    pilot: float | ComplexNumber | None = None
    """The symbol that the user sent; 1 if left out."""
    noise_variance: Annotated[float, Field(gt=0)] | None = None
    """Per sample; found from the samples if left out."""
    algorithm: Algorithm | None = None
    """The station's own setting if left out."""
    time_s: float | None = None
    """When it was heard, in seconds on any one clock. Tracks need it, unless the site states an epoch period."""
    carriers_hz: Annotated[list[float], Field(min_length=1, max_length=limits.MAX_LOOKS, fail_fast=True)] | None = None
    """One for each look, where they hop. Those of the site file if left out."""

    @model_validator(mode="after")
    def _no_unknown_keys(self) -> Self:
        if self.model_extra:
            known = ", ".join(SnapshotMessage.model_fields)
            raise ValueError(f'"{next(iter(self.model_extra))[:40]}" is not a key of a snapshot. Those are {known}')
        return self

    def to_snapshot(self) -> Snapshot:
        pilot, samples = 1 if self.pilot is None else complex(self.pilot), self.samples.to_array()
        options = self.noise_variance, self.algorithm, self.time_s
        return Snapshot(self.user, self.epoch, samples, pilot, *options, carriers=self.carriers_hz)


_AS_BATCH = Field(max_length=MAX_BATCH, fail_fast=True)
SnapshotBatch = Annotated[list[SnapshotMessage[ComplexVector]], _AS_BATCH]

# By (is a list, the samples' axes). Trying each form in turn would cost twice, and name a fault twice.
_FORMS: dict[tuple[bool, int], TypeAdapter[Any]] = {
    (False, 1): TypeAdapter(SnapshotMessage[_OneSubcarrier]),
    (False, 2): TypeAdapter(SnapshotMessage[_Band]),
    (False, 3): TypeAdapter(SnapshotMessage[_BandWithLooks]),
    (True, 1): TypeAdapter(Annotated[list[SnapshotMessage[_OneSubcarrier]], _AS_BATCH]),
    (True, 2): TypeAdapter(Annotated[list[SnapshotMessage[_Band]], _AS_BATCH]),
    (True, 3): TypeAdapter(Annotated[list[SnapshotMessage[_BandWithLooks]], _AS_BATCH]),
}
_NESTED = re.compile(rb'"re"\s*:\s*\[\s*\[(\s*\[)?')
_MOST_STRINGS = 25 * MAX_BATCH
"""A snapshot has 14, if it uses every key."""


_KEYS = "|".join([*SnapshotMessage.model_fields, "re", "im"])
_IN_ANY_CASE = re.compile(rf'(?<!\\)"(?:algorithm"\s*:\s*"\w+"|(?:{_KEYS})"\s*:)'.encode(), re.IGNORECASE)


def decode_json(body: bytes) -> list[Snapshot]:
    """The checked snapshots in a JSON body, which holds one or a list. UTF-16, a BOM and capitals in keys are fine."""
    body = _as_utf8(body).lstrip()
    if len(body) > _MOST_STRINGS and body.count(b'"') - body.count(b'\\"') > 2 * _MOST_STRINGS:
        raise InputError(f"The body has more keys than {MAX_BATCH} snapshots can. Remove unknown keys, or split it.")
    try:
        messages = _parse(body)
    except InputError:
        if (lowered := _IN_ANY_CASE.sub(lambda match: match[0].lower(), body)) == body:
            raise
        messages = _parse(lowered)
    snapshots = [message.to_snapshot() for message in messages]
    for snapshot in snapshots:
        snapshot.check()
    return snapshots


def _as_utf8(body: bytes) -> bytes:
    encoding = json.detect_encoding(body)
    if encoding.startswith("utf-8"):
        return body.removeprefix(codecs.BOM_UTF8)
    try:
        return body.decode(encoding).encode()
    except UnicodeError:
        raise InputError(f"The body is not JSON: it starts as {encoding} does, but does not go on so.") from None


def _parse(body: bytes) -> list[SnapshotMessage[ComplexVector]]:
    is_list = body.startswith(b"[")
    axes = nested[0].count(b"[") if (nested := _NESTED.search(body)) else 1
    try:
        parsed = _FORMS[is_list, axes].validate_json(body, strict=True)
    except ValidationError as error:
        problem = explain(error)
    else:
        return parsed if is_list else [parsed]
    raise InputError(problem)  # outside the handler, or it would keep the parsed body alive
