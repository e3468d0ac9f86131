"""How soon a knocked station is named, and whether fixes stay honest: `python -m nearfix_simulator.knocks`."""
