"""The limits of the API. Past them a request gets a 4xx reply and changes nothing."""

from nearfix.site.limits import MAX_ANTENNAS as MAX_ANTENNAS
from nearfix.site.limits import MAX_LOOKS as MAX_LOOKS
from nearfix.site.limits import MAX_SAMPLES as MAX_SAMPLES
from nearfix.site.limits import MAX_SUBCARRIERS as MAX_SUBCARRIERS

MAX_BODY_BYTES = 32 * 2**20
MAX_JSON_VALUES = 2_000_000
"""Parsed JSON is many times larger than its text, so the byte limit alone does not bound memory."""
MAX_JSON_CONTAINERS = 100_000
"""Lists and objects, each of which takes several times the memory of a number."""
MAX_BATCH = 2000
"""Snapshots, reports or priors in one request."""
MAX_PATHS = 256
MAX_NAME = 200
"""Characters in a user's name."""
MAX_MAGNITUDE = 1e100
"""Of a sample, a pilot or its inverse: beyond any radio, and small enough for powers to stay finite."""
MIN_EPOCH, MAX_EPOCH = -(2**63), 2**63 - 1
MAX_TIME = 1e11
"""Seconds either side of zero. Unix time in milliseconds is past it, and so is noticed."""
MAX_PAGE = 1000
MAX_WAIT_SECONDS = 60
