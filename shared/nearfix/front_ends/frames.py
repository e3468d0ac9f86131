"""Frames of a fixed size in a stream of raw IQ samples."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from nearfix.array_files.variables import complex_from
from nearfix.errors import InputError
from nearfix.front_ends.keys import MAX_FRAME_SAMPLES
from nearfix.front_ends.protocol import Chunk, Packet, Skips
from nearfix.recordings.formats.raw import component
from nearfix.site.model import Station
from nearfix.support.text import listing
from nearfix.types import ComplexArray


def decode_samples(data: bytes | bytearray, datatype: str) -> ComplexArray:
    """Interleaved real and imaginary parts, of one of SigMF's types."""
    part = component(datatype)
    assert part is not None
    parts = np.frombuffer(data, part)
    samples = complex_from(parts[::2], parts[1::2])
    return samples - (1 + 1j) * 2 ** (8 * part.itemsize - 1) if part.kind == "u" else samples


class FrameReader:
    """Frame n is the n-th run of the stream's bytes, so a loss of known size costs only the frames that it touches.

    Each row of a frame, an antenna, has the shape `row`. The rows of all the stations follow each other. If they are
    `interleaved`, they do so for every sample in turn, and a frame starts with the last `overlap` samples of the one
    before it. `sample_rate` gives the frames their times.
    """

    def __init__(
        self,
        stations: Sequence[Station],
        skips: Skips,
        datatype: str,
        row: tuple[int, ...],
        *,
        interleaved: bool,
        overlap: int = 0,
        sample_rate: float | None = None,
    ) -> None:
        self._stations, self._skips, self._datatype, self._row = stations, skips, datatype, row
        self._interleaved, self._overlap, self._sample_rate = interleaved, overlap, sample_rate
        self._ends = np.cumsum([station.snapshot_shape[0] for station in stations])
        rows = int(self._ends[-1])
        if (samples := rows * math.prod(row)) > MAX_FRAME_SAMPLES:
            raise InputError(
                f"A frame of {rows} antennas has {samples} samples, but the limit is {MAX_FRAME_SAMPLES}. "
                "Make the frames shorter, or give each station a source of its own."
            )
        part = component(datatype)
        assert part is not None
        self._frame_bytes = 2 * part.itemsize * samples
        self.item_bytes = 2 * part.itemsize * (rows if interleaved else samples)
        """Of one item of a GNU Radio stream: a sample of every antenna, or else a whole frame."""
        self._buffer = bytearray()
        self._position = 0
        """In the stream, of the end of the buffer."""
        self._stamp = (0, 0.0)
        self._tail = np.zeros((rows, overlap), np.complex128)

    @property
    def pending(self) -> int:
        return len(self._buffer)

    def read(self, chunk: Chunk) -> Iterator[Packet]:
        size, data = self._frame_bytes, chunk.data
        self._stamp = chunk.stamp or self._stamp
        if chunk.position > self._position:
            resumed = math.ceil(chunk.position / size) * size
            if self._position:  # joining a stream late is no loss
                lost = (resumed - self._position + len(self._buffer)) // size
                names = listing(station.id for station in self._stations)
                self._skips.add(names, "part of the stream was lost on its way here.", lost, "frame")
            self._buffer.clear()
            self._tail[:] = 0
            self._position = resumed
        data = data[self._position - chunk.position :]
        self._buffer += data
        self._position += len(data)
        while len(self._buffer) >= size:
            start = self._position - len(self._buffer)
            samples = decode_samples(self._buffer[:size], self._datatype)
            del self._buffer[:size]
            yield from self._packets(samples, start)

    def _packets(self, samples: ComplexArray, start: int) -> Iterator[Packet]:
        if self._interleaved:
            rows = np.hstack([self._tail, samples.reshape(*self._row, -1).T])
            self._tail = np.nan_to_num(rows[:, rows.shape[1] - self._overlap :], posinf=0, neginf=0)
        else:
            rows = np.moveaxis(samples.reshape(-1, *self._row), -1, 1)  # an axis of symbols goes last
        time = None
        if self._sample_rate:
            time = self._stamp[1] + ((start - self._stamp[0]) / self.item_bytes - self._overlap) / self._sample_rate
        for station, own in zip(self._stations, np.split(rows, self._ends[:-1]), strict=True):
            yield Packet(station.id, own, number=start // self._frame_bytes, time=time)
