import itertools

import ops_milestoning as ms

X, Y = ms.PositionCV("x", 0), ms.PositionCV("y", 1)


def distinct_objects():
    sets = [
        ms.LevelMilestones(X, [0, 1, 2]),
        ms.LevelMilestones(X, [0, 1, 2 + 1e-12]),
        ms.LevelMilestones(X, [0, 1, 2], period=5),
        ms.LevelMilestones(Y, [0, 1, 2]),
        ms.LevelMilestones(ms.DistanceCV("x", [0, 1]), [0, 1, 2]),
        ms.LevelMilestones(ms.DistanceCV("x", [0, 2]), [0, 1, 2]),
        ms.VoronoiMilestones([X], [0, 1, 2]),
        ms.VoronoiMilestones([X], [0, 1, 2], scales=[2]),
    ]
    kinds = (ms.FirstHitEnsemble, ms.BackwardShotEnsemble, ms.LPTSegmentEnsemble)
    ensembles = [kind(m, label) for kind in kinds for m in sets[:2] for label in ("0_1", "1_2")]
    return [*sets, *(m.cell(index) for m in sets[:2] for index in (0, 1)), *ensembles]


def test_volumes_and_ensembles_are_equal_only_if_they_are_the_same():
    assert distinct_objects() == distinct_objects()
    assert not any(
        first == second for first, second in itertools.combinations(distinct_objects(), 2)
    )


def test_cvs_of_one_name_differ_by_their_definition():
    assert ms.DistanceCV("d", [0, 1]) != ms.DistanceCV("d", [0, 2])
    assert ms.PositionCV("x", 0) != ms.PositionCV("x", 1)
