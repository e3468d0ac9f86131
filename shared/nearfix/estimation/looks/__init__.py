"""Several looks at the same paths: both polarizations, and the packets or symbols of one snapshot.

| Module      | Does                                                               |
|-------------|--------------------------------------------------------------------|
| `snapshot`  | Holds the looks, with their carriers and their packets             |
| `search`    | Finds where paths start: in one look, or in the looks' beam powers |
| `responses` | Gives the paths' responses over the band, and their derivatives    |
| `fit`       | Fits shared coordinates, free gains and each packet's timing       |
| `detection` | Tells a path from noise, and from a patch on the array's misfit    |
| `estimator` | Adds and drops paths, and writes the results                       |
| `places`    | The same looks at a station that measures places                   |
| `guest`     | The same looks for somebody else's estimator                       |
"""
