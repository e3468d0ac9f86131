"""Imported by the process that the others are forked from, so that they need not each set up Numba and load these."""

from nearfix.fusion_centre import FusionCentre
from nearfix.messages.soundness import are_sound
from nearfix.receiver import Receiver
from nearfix_simulator.sites import paper_site

are_sound(b"")
Receiver(paper_site(), "bs1").warm_up()
FusionCentre(paper_site()).warm_up()
