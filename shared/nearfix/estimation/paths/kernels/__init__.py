"""The compiled loops of the path estimator. The tests compare them with `nearfix.model` in plain NumPy.

They find the number L of paths, and each one's complex gain g and coordinates p, that minimise

    E = ‖y − W·Σ g_l·a(p_l)‖²,

where y is the snapshot, W the combiner and a(p) a path's response. In white noise that is the maximum of the
likelihood. Numbers of equations, algorithms and steps are those of the paper that `nearfix.paper.vnnce` follows.

| Module                         | Does                                                    | In the paper             |
|--------------------------------|---------------------------------------------------------|--------------------------|
| `entry`                        | Scales a snapshot, and writes the results               |                          |
| `pursuit`                      | Adds and drops paths                                    | Algorithm 2              |
| `detection`                    | Tells paths from noise                                  | L is given               |
| `newton`                       | Minimises E over given paths; their covariances         | Algorithm 1              |
| `clusters`                     | Restarts paths that lie within a beam of each other     |                          |
| `matching`                     | Finds the path that agrees with a prior                 |                          |
| `fit`, `signals`               | The types that all share; what they ask of a radio      |                          |
| `line`                         | E and its derivatives for a line on one subcarrier      | Equations 4, 18 and 27   |
| `line_search`, `chirps`        | The strongest path in such a line's residual            | Algorithm 2, steps 3 – 5 |
| `general`, `general_equations` | E and its derivatives for any radio                     |                          |
| `general_search`               | The strongest path in any radio's residual              |                          |
| `general_grid`, `beams`        | The best codeword, from which that search starts        |                          |

Numba compiles only the forms that a site's radios use. Throughout, u is a path's cosine, q its inverse range 1/r, v its
up cosine and τ its delay, as in `nearfix.model.coordinates`. A beam is the radio's resolution in a coordinate.
"""
