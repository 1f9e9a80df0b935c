"""The tuning constants of the exploration of a landscape."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LandscapeOptions:
    """The tuning constants of a landscape. Distances are relative to a point's norm.

    Attributes:
        round_size: The tasks of one round. Their results guide only the next, so more would repeat
            each other.
        upward_modes: The stable modes that upward searches take; higher ones seldom lead to a
            neighbour.
        direct_index: From a start above this index, direct searches for minima come first if the
            time or the budget is tight.
        searches_per_direction: A budget below this for each unstable direction is tight.
        direct_directions: The directions of direct searches for saddles; upward searches find most
            of the others.
        same_direction: Directions within this distance are one: more than a mode's error, and far
            less than their angles.
        turning_samples: Where the energy is sampled as one direction turns into another.
        arrived: A search this near a known point of the index that it seeks will end there.
        arrived_at_rest: Any search that has come to rest this near a known point has ended there.
        same_size: Norms of translates agree to this fraction, which spares most comparisons.
        noise: The noise in the direction of a `require_index` task.
        max_rise: A search gives an edge if the largest rise of the energy along it is at most
            max(max_rise · net fall, ridge_error · distance²).
        ridge_error: The error with which straight steps follow a ridge of constant energy.
        image_estimates: Newton's method may move the image of a point x by
            image_estimates η + image_radius ‖x‖, with the error estimate η.
        image_radius: The relative part of that distance.
        soft_image_radius: It replaces `image_radius` if the point has null modes.
        image_level: The energies of two images agree to their squared estimate plus this fraction
            of their squared norm.
    """

    round_size: int = 32
    upward_modes: int = 3
    direct_index: int = 3
    searches_per_direction: int = 100
    direct_directions: int = 4
    same_direction: float = 0.1
    turning_samples: tuple[float, ...] = (0.0, 0.37, 0.71, 1.0)
    arrived: float = 0.02
    arrived_at_rest: float = 0.005
    same_size: float = 0.1
    noise: float = 0.5
    max_rise: float = 10.0
    ridge_error: float = 0.01
    image_estimates: float = 2.0
    image_radius: float = 0.02
    soft_image_radius: float = 0.3
    image_level: float = 1e-6


OPTIONS = LandscapeOptions()
