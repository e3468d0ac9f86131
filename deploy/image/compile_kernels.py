"""Compiles the kernels of every built-in site into NUMBA_CACHE_DIR: for the image, and once before the tests."""

from concurrent.futures import ProcessPoolExecutor

from nearfix.fusion_centre import FusionCentre
from nearfix.messages.soundness import are_sound
from nearfix.receiver import Receiver
from nearfix.tracking.tracker import Tracker
from nearfix_simulator.sites import PRESETS


def compile_stations() -> None:
    for preset in PRESETS.values():
        site = preset.site()
        Receiver(site, site.stations[0].id).warm_up()


def compile_fusion() -> None:
    are_sound(b"")
    for preset in PRESETS.values():
        site = preset.site()
        FusionCentre(site).warm_up()
        Tracker(site).smooth([None, None], [0.0, 1.0])


if __name__ == "__main__":
    with ProcessPoolExecutor(1) as aside:
        fusion = aside.submit(compile_fusion)
        compile_stations()
        fusion.result()
