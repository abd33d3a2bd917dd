"""Every tuned number of the planner, each with its reason.

None of them changes what is estimated, only how fast the estimate converges. Costs are in force
evaluations. Numbers that belong to one way of moving walkers are attributes of its `Roamer`.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Policy:
    """How force evaluations are shared out."""

    # --- Goals that the user left open ---
    # A 10 % standard error is below the error of any force field, and seldom expensive.
    default_precision: float = 0.1
    # Samples on a milestone, for an iteration and for forecasts before anything is measured.
    default_samples: int = 1000
    # Twenty transitions give a brute-force MFPT to about 22 %.
    default_transitions: int = 20

    # --- The budget ---
    # Tasks may together overrun a budget by this share, which keeps the promise of 3 %.
    overdraft: float = 0.025
    # The last share of a budget starts no new trajectories, and is left to finish paused ones.
    reserve: float = 0.02
    # A stage plans this share of what may still be spent; the rest covers tasks that cost more.
    stage_share: float = 0.7
    # The stages in the last part of a budget have small, erratic tasks, and so plan less.
    last_part: float = 0.15
    last_stage_share: float = 0.4
    # A run stops this share of its wall time early, at most this many seconds, to close its file.
    closing_share: float = 0.05
    closing_seconds: float = 120.0
    # A study that is continued under a wall time measures its speed on this share of its cost.
    timing_share: float = 0.05
    # The least budget pays for this many samples on each milestone, and as much again for the legs.
    fewest_samples: int = 4
    # Restrained walkers are few enough that their equilibration takes at most this share.
    equilibration_share: float = 0.15

    # --- Trajectories that last far longer than expected ---
    # A task that the MFPT can do without is paused at this multiple of its expected cost.
    pause_factor: float = 10.0
    # A paused task may go on for this multiple of what it has cost, so that few stages finish it.
    resume_factor: float = 3.0
    # Going on with paused tasks may take this share of all that has been spent.
    resume_share: float = 0.25
    # Legs from a slow product may cost this multiple of all other work, since no MFPT needs them.
    way_back_share: float = 0.03
    # They may cost this multiple if the user asked for the way back, within a budget or without.
    way_back_share_asked: float = 0.33
    way_back_share_unbounded: float = 10.0

    # --- Adaptive stages ---
    # A stage costs at most this multiple of all before it, since it is planned from those.
    max_growth: float = 2.0
    # Towards a precision a stage adds at least this share, and aims this far below the precision.
    min_growth: float = 0.25
    precision_margin: float = 0.95
    # After walkers have roamed, the other work gets at least this share of the stage.
    min_share_after_roaming: float = 0.1

    # --- The survey, which places the milestones ---
    # Its shares of a budget: for the first CV, and for each set of two or three.
    first_survey_share: float = 0.1
    survey_share: float = 0.12
    # It searches for other routes for at least this part of such a share, and this many rounds.
    least_search: float = 0.6
    fewest_survey_rounds: int = 8
    # After this share of a budget it adds no CV, and after this one it places what it can.
    last_new_cv: float = 0.25
    most_survey_share: float = 0.4
    # Without a budget, the cost of this many frames stands in for one. A survey that has spent this
    # multiple of that in vain is given up.
    survey_frames: int = 400_000
    survey_patience: float = 2.0
    # Its walkers; half as many if each would make fewer frames than this on the first CV.
    survey_walkers: int = 16
    survey_walk: int = 1200
    # A round adds this share to those before it, so that the bias is refitted often.
    survey_growth: float = 0.06
    # The bias will do when each end state was lately entered this often for each walker.
    survey_entries_per_walker: float = 1.0
    # Heated walkers take these multiples of the temperature in turn. The last makes 20 kT into 4.
    heats: tuple[float, ...] = (2.0, 3.2, 5.0)
    # In kT: the bias may rise by this much in a round. It ends this far above the highest pass, and
    # may go this much further to reach a heated walker that came down in an unknown basin.
    ceiling_step: float = 4.0
    ceiling_margin: float = 2.0
    ceiling_for_the_lost: float = 20.0

    # --- Segments ---
    # Samples on every milestone, which find its neighbours; and on the route, for its variance.
    first_look: int = 12
    pilot: int = 48
    # With roaming walkers a count needs only a rough chain, so the pilot then takes at most this
    # share of a budget, split evenly among the milestones.
    pilot_share: float = 0.15
    # Without a budget, a network that this many samples on a milestone do not connect is given up.
    most_to_connect: int = 100_000
    # Shares that are spread evenly, since a milestone may only look harmless: along the route for
    # a two-step estimate, for a count on the chain's populations and for one on the walkers'.
    min_share_route: float = 0.5
    min_share_route_counted: float = 0.25
    min_share_route_roamed: float = 0.05
    min_share_off_route: float = 0.05
    # A count on the walkers' populations needs segments only as a check, and for the table.
    table_share: float = 0.25
    # Such a segment is reckoned to cost at least this much, for its part of the file and of every
    # analysis. Close milestones would otherwise get millions.
    least_segment_cost: float = 200.0
    # Start points are spaced closer where they take this share of the cost and are uncorrelated.
    expensive_start_share: float = 0.3
    # Bounds on the spacing. Closer points would hide their correlation among the earlier ones.
    min_effort: float = 0.5
    max_effort: float = 8.0
    # Beside roaming walkers, fewer samples than this are not worth another restrained walker.
    samples_per_extra_walker: int = 50
    # Roaming frames stand in for a restrained walker if none is used more often than this, or if
    # there are plenty. A single frame never does.
    most_uses_of_a_frame: int = 8
    plenty_of_frames: int = 50
    fewest_frames: float = 1.5
    # Nor do frames whose mean restraint factor is below this, three widths from the milestone.
    least_window: float = 0.01

    # --- Counted passages ---
    # The chain's forecast may be far off, so this many paths and committor shots come first.
    pilot_paths: int = 24
    # Together those paths may always take this multiple of the reserve before they are paused.
    pilot_patience: float = 4.0
    # A count is worth its cost if it can reach this multiple of the passages that it needs.
    passage_margin: float = 1.5
    # The share of a budget's remainder that reaching those passages may take.
    count_share: float = 0.8
    # Without a budget, a count may cost this multiple of what the two-step estimate needs.
    count_patience: float = 100.0
    # Few paths foretell the cost of many badly, so a stage has at most this multiple of the paths
    # so far, unless it stakes less than this share of the budget's remainder.
    max_path_growth: float = 8.0
    path_stake: float = 0.2
    # For a number of samples, counting stops when the paths give this share of the variance, or
    # when this share of its allowance is left.
    minor_variance: float = 0.1
    count_reserve: float = 0.2
    # A rate of visits needs this effective number of walkers in the milestone's window.
    fewest_walkers_in_window: float = 2.0
    # The least shares, in case a variance is underestimated.
    min_share_passages: float = 0.1
    min_share_committor_shots: float = 0.01
    min_share_roaming: float = 0.1
    # The chain may be sure of a cell's side and wrong, so each populated cell has this much doubt.
    least_doubt: float = 0.05

    # --- Intermediates ---
    # A new core sets the paths so far aside, so its well must trap this many times as strongly.
    late_core_caution: float = 3.0
    # A well is a trap too if it holds this share of the paths, with this many visits each so far.
    trapped_share: float = 0.15
    trapped_visits: float = 15.0
    # This many passages into each core are run on, to test that it forgets where they came from.
    arrivals_per_core: int = 100

    # --- Roaming ---
    # A flattening stage adds this share to the flattening so far, so the bias is refitted often.
    flattening_growth: float = 0.125
    # The shares of a budget for the first flattening, and for all of it when the bias is mended.
    flattening_share: float = 0.15
    mending_share: float = 0.25
    # Walkers do not roam if their share of the budget pays for fewer flattening stages than this.
    fewest_flattening_stages: int = 2
    # The bias is frozen when each end state was lately entered this often for each walker, and no
    # height has changed by more than this many kT.
    entries_per_walker: float = 0.25
    settled_change: float = 1.5
    # A frozen bias is replaced by a refit that differs by this many kT.
    refit_change: float = 0.6
    # A centre with less than this part of an even share of the frames shows a faulty bias.
    starved_share: float = 0.02
    # Once this share of a budget is spent, it is too late to begin again with the walkers.
    too_late_to_mend: float = 0.6
    # The first frozen stage, which gives the pilot its start points, takes at most this share.
    first_roaming_share: float = 0.1
    # The share that keeps start points fresh while no count rests on the walkers.
    refreshing_share: float = 0.2
    # A stage stores at least this many frames for each milestone.
    frames_per_milestone: int = 100

    # --- Branching walkers ---
    # By default, there are so few walkers that each makes this many one-way trips.
    trips_per_walker: float = 4.0
    # The time of a trip is known once this many have been seen.
    trips_to_time: int = 6
    # A walker branches into at most this many at a time, since those begin as one.
    most_branches: int = 4
    # Walkers that make no trips still reach the user's number: they branch after at most this
    # share of the time that each will have in the end.
    longest_generation: float = 0.5

    # --- The size of tasks ---
    # With branched walkers, a batch is planned to take this share of a stage's cost for each.
    batch_share: float = 0.2
    # Paths pause at this share of that cost, or at this multiple of their own expected cost.
    piece_share: float = 0.5
    piece_margin: float = 1.5
    # Branched walkers roam for this last part of a budget, which takes all workers equally long.
    closing_part: float = 0.08
    # Setting up a task costs about as much as this many steps of a small system.
    least_task_cost: int = 2000

    # --- Iteration ---
    # An iteration that has not settled by then will not, and the result says so.
    most_iterations: int = 30
    # Forecasts assume this many.
    typical_iterations: int = 8

    # --- Brute force ---
    # Each walker makes this many transitions, so that few lanes idle while the last one ends.
    transitions_per_walker: float = 2.5
    # Long-R's first passages may make up this many relative errors of all. If they last half as
    # long again as the others, that biases the MFPT by one standard error.
    first_passages_in_errors: float = 2.0


POLICY = Policy()
