"""The numbers that trade one cost against another. `benchmarks/tuned.py` shows what each trades.

Constants elsewhere are guards, tolerances and counts of operations, on which speed hardly depends.
"""

from pymc_zigzag.native.structs import Struct


class Tuned(Struct):
    # The learnt bound. A wider one costs gradients, and a narrower one misses switches.
    # The bound remembers so many gradients. More remembers rare steep places, and pays everywhere.
    memory: float = 1000
    recent_decay: float = 0.9  # Slower covers a rough region longer after the chain has left it.
    peak_share: float = 0.15  # The `a` of `process/learning.py`.
    calm_share: float = 0.6  # Its `b`, where nothing is rough.
    rough_share: float = 1.15  # What `b` gains per unit of roughness.
    unusual_share: float = 0.27  # Its `c`, for places where the curvature changes fast.
    curvature_gain: float = 0.2  # Higher follows the local curvature sooner, and its noise.
    curvature_return: float = 0.02  # The pull back to the usual curvature.
    most_surprise: float = 10  # One wild gradient may widen the bound by about this factor.
    patience: float = 10_000  # So many switches without a miss lower the safety by a factor e.
    largest_rise: float = 0.3  # The most that one miss adds to the log of the safety.
    least_log_safety: float = -0.2
    noise_width: float = 3.2  # The offset, in sds of the gap between two noisy gradients.
    noise_memory: float = 200  # The offset remembers so many pairs of noisy gradients.

    # The adjusted method.
    acceptance: float = 0.75  # Higher takes shorter steps, and lower sticks in necks.
    jitter: float = 0.16  # The log of a step varies so much. More is rejected more often.
    far_share: float = 0.2  # This share of the steps is far shorter. Less can leave a chain stuck.
    far_shortening: float = 0.8  # Their log is lower by so much on average.
    usual_steepness: float = 1.0  # Lower shrinks steps sooner in a neck, and elsewhere too.
    unshrunk_share: float = 0.3  # These trajectories reach poles, and are wasted in necks.
    slowest_weight: float = 0.5  # More suits the length to the slowest direction, at a cost to all.

    # The pace of the draws.
    top_speed: float = 4  # Faster mixes a slow coordinate sooner, and widens the others' bounds.
    speed_power: float = 0.75  # The share of a coordinate's handicap, in logs, that is made up.
    longest_memory: float = 8  # The autocorrelation time, in draws, that thinning is held to.
    most_cost: float = 400  # The gradients per draw beyond which its interval does not grow.
    longest_adjusted_memory: float = 5  # The adjusted method has its own two such numbers.
    most_adjusted_cost: float = 40
    closest: float = 0.7  # The least interval of warm-up. Less is cheaper, and fits more noise.

    # The whitening.
    most_rank: float = 32  # Each direction costs four passes over the coordinates per gradient.
    worth_a_rank: float = 2  # The factor by which a direction's variance must be off.
    noise_margin: float = 1.5  # More leaves real correlation in, and less takes noise for it.

    # The schedule of warm-up.
    growth: float = 0.6  # A window's length over the draws before it. Less makes more fits.
    # This takes its place after a start at which a Gaussian fits closely.
    gaussian_growth: float = 2
    horizon: float = 6  # The kept draws that repay a cheap model's warm-up, in units of `tune`.
    closing: float = 60  # The draws after the last fit, in which the bound or the step settles.

    # Trials of other methods and maps.
    # A trial may take this share of the work so far. More decides sooner, and wastes more.
    trial_share: float = 0.5
    method_margin: float = 1.3  # The factor by which a method may be the slower, and stay.
    # A map has a wider one where there is a funnel, as a short trial misses rare excursions.
    map_margin: float = 3
    neck_margin: float = 5  # This takes its place in a centred hierarchy.
    held_up: float = 100  # The gradients per draw at which thinning gives way with no trial.

    # Discrete unknowns. A chain begins with them summed out if their table is short or small.
    short_table: float = 8  # A longer one is the dearer for each gradient, and mixes no worse.
    short_table_of_counts: float = 64
    small_table: float = 50_000  # This is its length times the rows of the data.
    stretch: float = 2.5  # The time between sweeps. Less follows the unknowns closer, and diffuses.
    most_sweeps: float = 16  # At each pause. More mixes cheap entries better, up to half the work.


TUNED = Tuned()
