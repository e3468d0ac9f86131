"""Every site that a station has run on, so that a stored channel keeps its meaning when the site file is edited."""

import functools
import io
import tempfile
import zipfile
from dataclasses import replace
from pathlib import Path

import sqlalchemy as sa

from nearfix.estimation.protocol import EstimatorFactory
from nearfix.receiver import Receiver
from nearfix.site.file import load_site, site_files
from nearfix.site.model import Site
from nearfix.types import Algorithm
from nearfix_services.common.agreement import shared_description
from nearfix_services.common.database import Database
from nearfix_services.station.tables import sites

_FILE = "site.toml"
_FIND = sa.select(sites.c.id).where(sites.c.description == sa.bindparam("text"))
_READ = sa.select(sites.c.description, sites.c.files).where(sites.c.id == sa.bindparam("number"))


class Sites:
    """Sites go by numbers from 1. Channels from before they were kept count as made with the first."""

    def __init__(
        self, database: Database, site: Site, station_id: str, estimator: EstimatorFactory | None = None
    ) -> None:
        self._database, self._site, self._station_id = database, site, station_id
        self._estimator = estimator
        station = site.station(station_id)
        self._description = text = shared_description(site, station)
        with database.write() as session:
            if session.value(_FIND, text=text) is None:
                session.run(sites.insert(), description=text, files=_zipped(replace(site, stations=(station,))))
            self.current: int = session.value(_FIND, text=text)
        self._current_receiver = functools.cache(
            lambda algorithm: Receiver(site, station_id, algorithm, estimator=estimator)
        )
        self._earlier = functools.lru_cache(maxsize=2)(self._load)

    def description(self, number: int) -> bytes:
        if number == self.current:
            return self._description
        with self._database.read() as session:
            return bytes(session.value(_READ, number=number))

    def site(self, number: int) -> Site:
        return self._site if number == self.current else self._earlier(number, "default")[0]

    def receiver(self, number: int, algorithm: Algorithm) -> Receiver:
        return self._current_receiver(algorithm) if number == self.current else self._earlier(number, algorithm)[1]

    def _load(self, number: int, algorithm: Algorithm) -> tuple[Site, Receiver]:
        with self._database.read() as session:
            ((_, files),) = session.run(_READ, number=number)
        with tempfile.TemporaryDirectory(prefix="nearfix-") as folder, zipfile.ZipFile(io.BytesIO(files)) as archive:
            archive.extractall(folder)
            site = load_site(Path(folder, _FILE))
        return site, Receiver(site, self._station_id, algorithm, estimator=self._estimator)


def _zipped(site: Site) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in site_files(site, _FILE).items():
            archive.writestr(zipfile.ZipInfo(name), content)
    return buffer.getvalue()
