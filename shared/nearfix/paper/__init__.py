"""The paper's VNNCE and GFCL as published, and the baselines that it compares them with."""
