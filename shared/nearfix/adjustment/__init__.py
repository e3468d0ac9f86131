"""The adjustment: users, station poses, phase ramps and error scales, fitted together to the direct paths' directions.

It is a bundle adjustment. A surveyed walk is the case in which every user has a noted position, ordinary traffic the
case in which none has, and any mixture lies between. `solver` states the objective.

    sightings = sight(site, reports)        # for each epoch, the loop's reports by station id
    priors = stated_priors(site)            # (stations, 8, 8): how far each pose may be from the site's
    priors[1] = pose_prior(site.stations[1], metres=0.0, radians=0.5)   # the second station may have been turned
    found = adjust(site, sightings, priors, noted=positions)            # `noted` is optional, and may hold NaN

`found.site` has the adjusted poses. `found.terms[s]` is station s's change over `model.geometry.POSE_TERMS`, and
`found.sigmas[s]` their standard deviations. `found.log_miss` says how closely the stations then agree, in a way that
does not depend on the site's size, so it compares one set of priors with another. A term whose prior variance is zero
stays as it is. The search reaches about three times `allowance` in a cosine, so raise that to find a turn of over 20°.

Only directions are adjusted. A station that measures none, such as one antenna or one that measures places, is ignored.
"""

from nearfix.adjustment.results import Adjustment
from nearfix.adjustment.sightings import Sightings, sight
from nearfix.adjustment.solver import adjust
from nearfix.adjustment.terms import displacement, pose_prior, stated_priors
from nearfix.model.geometry import OFFSET_TERMS, PLACE_TERMS, TURN_TERMS, moved

__all__ = [
    "OFFSET_TERMS",
    "PLACE_TERMS",
    "TURN_TERMS",
    "Adjustment",
    "Sightings",
    "adjust",
    "displacement",
    "moved",
    "pose_prior",
    "sight",
    "stated_priors",
]
