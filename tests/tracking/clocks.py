"""Wrong clocks for a walk of 200 epochs, a tenth of a second apart."""

import numpy as np

EPOCHS = np.arange(200)
SECONDS = 0.1 * EPOCHS
UNIX = 1.7e9 + SECONDS

PASSING = {
    "set back": UNIX - 10 * (EPOCHS >= 100),
    "set back a little": UNIX - 0.7 * (EPOCHS >= 100),
    "rebooted": np.where(EPOCHS < 100, 500 + SECONDS, SECONDS - 10),
    "wraps": (SECONDS + 1) % 6.5536,
    "one a year ahead": UNIX + 3e7 * (EPOCHS == 20),
    "one in milliseconds": np.where(EPOCHS == 20, 1e3, 1) * UNIX,
    "one in 1970": UNIX * (EPOCHS != 150),
    "the first a year ahead": UNIX + 3e7 * (EPOCHS == 0),
    "the last in 1970": UNIX * (EPOCHS != 199),
}
"""The track is degraded at a few epochs, and ok at the rest."""

LASTING = {
    "single precision": (UNIX.astype(np.float32).astype(float), "do not advance"),
    "whole seconds": (np.floor(UNIX), "do not advance"),
    "days": (UNIX / 86400, "faster than"),
    "a converter's rate": (EPOCHS / 1e7, "faster than"),
    "milliseconds": (5e4 + 1e3 * SECONDS, "milliseconds"),
    "microseconds": (8e7 + 1e6 * SECONDS, "microseconds"),
}
"""With the words that name the cause."""
