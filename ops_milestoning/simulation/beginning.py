"""The first records of a study: what it is, and the states that the user gave."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from ..dynamics.backend import Backend
from ..dynamics.checks import checked_state
from ..dynamics.molecular.steered import SteeredMD
from ..errors import MilestoningError
from ..geometry.cells import gap, locate
from ..geometry.identity import digest
from ..geometry.milestones import Milestones
from ..geometry.molecular_cvs import MolecularCV
from ..geometry.receptors import Receptor
from ..geometry.regions import Regions
from ..geometry.sides import PRODUCT
from ..hints import Snapshot
from ..kinetics.labels import Face, label_of, listing
from ..moves.network import MilestoningNetwork
from ..moves.seeding import Initial, crossing_frames
from ..starts.choice import Samplers
from ..starts.sampling import Walker
from ..starts.settings import StartSampling
from ..study.archive import Archive, Entry
from ..study.header import Header, Run
from ..study.methods import KINDS, LongR, Method, OnePass
from ..study.records import DISTORTED, Given, Seed
from .bulk import with_bulk
from .job import carried
from .overlaps import check_states_apart
from .probes import changed_code, is_other_isomer
from .tangles import check_solvable

logger = logging.getLogger(__name__)
# A CV's range that holds this value has no upper bound.
_HUGE_VALUE = 1e300
# Widths are rounded before they are hashed, so that their last bits do not tell studies apart.
_WIDTH_DECIMALS = 12


def _roams(samplers: Samplers, method: Method, starts: StartSampling) -> bool:
    """Decide whether start points come from roaming walkers, or else from restrained ones."""
    first_pass = method.first_pass
    if starts.kind is None:
        if not isinstance(first_pass, OnePass) or starts.umbrellas:
            return False
        # BI-M is defined by points exactly on the milestone, and keeps them where they mix well.
        stays_rigid = first_pass.wants_rigid_starts and samplers.classes.rigid_explores_freely
        return samplers.roamer is not None and not stays_rigid
    if starts.kind != "roaming":
        return False
    if not isinstance(first_pass, OnePass):
        raise MilestoningError(
            "long trajectories take no roaming start points: leave the kind of start points unset"
        )
    if samplers.roamer is None:
        raise MilestoningError(
            f"walkers cannot roam with this back end, which is {samplers.backend.description}: it "
            "cannot add a force on the CVs. Use restrained start points"
        )
    return True


def _unbounded_product_axis(network: MilestoningNetwork) -> int | None:
    """Return the number of the CV whose large values all belong to the product, if there is one."""
    partition = network.milestones.partition
    if not isinstance(partition, Regions):
        return 0 if partition.are_levels and network.sides[-1] == PRODUCT else None
    side_of_volume = network.sides[partition.first_volume :]
    for side, shape in zip(side_of_volume, partition.shapes, strict=True):
        if side != PRODUCT:
            continue
        lone_ranges = [box[0] for box in shape if len(box) == 1]
        for cv_range in lone_ranges:
            if not cv_range.period and cv_range.holds(np.array(_HUGE_VALUE)):
                return cv_range.axis
    return None


def _is_absorbing(
    network: MilestoningNetwork, backend: Backend, method: Method, state: np.ndarray
) -> bool:
    """Decide whether the product absorbs. By default it does if it is an unbound state."""
    if isinstance(method, LongR):
        if network.absorbing:
            raise MilestoningError(
                "Long-R waits for trajectories to come back, and none does from an absorbing "
                "product: run Long-C"
            )
        return False
    if network.absorbing is not None:
        return network.absorbing
    if network.is_all_pairs:
        return False
    axis = _unbounded_product_axis(network)
    return axis is not None and backend.can_escape(state, axis)


def _restraint_digest(backend: Backend, starts: StartSampling, faces: list[Face]) -> str:
    """Hash the restraints on these milestones, so that a file is never continued with others."""
    restraints = [starts.restraint(backend, face) for face in faces]
    settings: list[object] = [
        [round(restraint.width, _WIDTH_DECIMALS), restraint.offset] for restraint in restraints
    ]
    if backend.least_width:
        settings.append(backend.least_width)
    return digest(settings)


def _check_levels(milestones: Milestones) -> None:
    """Refuse levels that their CV cannot cross. A volume's bounds may lie anywhere."""
    partition = milestones.partition
    cv = milestones.equivalents[0]
    if partition.are_levels and not isinstance(partition, Regions) and isinstance(cv, MolecularCV):
        cv.check_levels(partition.marks(0))


def completed(
    header: Header,
    network: MilestoningNetwork,
    samplers: Samplers,
    method: Method,
    starts: StartSampling,
    seed: int,
    state: np.ndarray,
) -> Header:
    """Add to the header that a scheme would write all that a batch run from ``state`` needs."""
    backend = samplers.backend
    milestones = network.milestones
    _check_levels(milestones)
    initial_cell = milestones.cell_index(backend.snapshot_of(state))
    umbrella_faces = [milestones.partition.face(umbrella.label) for umbrella in starts.umbrellas]
    required_faces = network.end_faces + umbrella_faces
    run = Run(
        seed=seed,
        method=method.first_pass.describe(),
        restraint=_restraint_digest(backend, starts, required_faces),
        sampling=(starts.spacing, starts.equilibration, starts.chains),
        umbrellas=tuple((umbrella.label, len(umbrella.snapshots)) for umbrella in starts.umbrellas),
        by_dynamics=samplers.by_dynamics or None,  # Files from before this option have None.
    )
    absorbing = _is_absorbing(network, backend, method, state)
    header = replace(header, absorbing=absorbing, sides=tuple(network.sides.tolist()))
    header = with_bulk(header, network, backend, state)
    if _roams(samplers, method, starts):
        assert samplers.roamer is not None
        header = replace(header, roams=True, burn_in=samplers.roamer.burn_in)

    initial_values = backend.values(state[None])
    check_states_apart(header, milestones.partition, initial_values)
    backbone = milestones.backbone([initial_cell], required_faces)
    return replace(
        header,
        run=run,
        initial_cell=initial_cell,
        initial_values=tuple(initial_values[0].tolist()),
        least_width=backend.least_width,
        coordinates_shape=np.shape(backend.snapshot_of(state).xyz),
        walkers_jump=bool(samplers.classes.by_dynamics) and not samplers.by_dynamics,
        keeps_isomers=bool(starts.keep_isomers),
        backbone=tuple(filter(header.is_sampled, backbone)),
    )


def _seed(face: Face, state: np.ndarray, **fields: Any) -> Entry:
    """Return the entry of a seed that the user gave."""
    return Entry(Seed(key=f"seed/{label_of(face)}", face=face, **fields), carried(Walker(state)))


def _nearest_frames(
    milestones: Milestones, steered: SteeredMD, faces: tuple[Face, ...]
) -> dict[Face, Snapshot]:
    """Find for each milestone the nearest steered frame in one of its two cells."""
    cells = milestones.partition.cells
    nearest: dict[Face, Snapshot] = {}
    least_gap = dict.fromkeys(faces, np.inf)
    for frame in steered.frames(milestones.equivalents):
        values = milestones.values(frame)
        cell = locate(cells, values)
        for face in (face for face in faces if cell in face):
            distance = abs(gap(cells, *face, values))
            if distance < least_gap[face]:
                least_gap[face] = distance
                nearest[face] = frame
    if not nearest:
        raise MilestoningError(
            "no steered frame lies beside any milestone: check that the steered MD is of this "
            "system, and that it moves the study's CVs"
        )
    missed = [label_of(face) for face in faces if face not in nearest]
    if missed:
        logger.warning(
            "No steered frame lies beside %s. The run will find its own way there.", listing(missed)
        )
    return nearest


def _steered_seeds(header: Header, backend: Backend, steered: SteeredMD) -> dict[Face, Entry]:
    """Return the seeds that the user's steered MD gives, and warn now if it bent the receptor."""
    receptor = Receptor.of(backend.milestones.equivalents, steered.initial)
    entries = {}
    distorted = []
    for face, frame in _nearest_frames(backend.milestones, steered, header.backbone).items():
        distortion = None if receptor is None else receptor.distortion(frame)
        if distortion is not None and distortion > DISTORTED:
            distorted.append(label_of(face))
        state = checked_state(backend, frame)
        entries[face] = _seed(face, state, is_from_steered_md=True, distortion=distortion)
    if distorted:
        logger.warning(
            "The steered frames for %s have a receptor whose lining is over %g nm (RMSD) from the "
            "initial structure's. Unless that is how it opens, steer more slowly.",
            listing(distorted),
            DISTORTED,
        )
    return entries


def first_entries(
    header: Header, backend: Backend, starts: StartSampling, snapshot: Snapshot, initial: Initial
) -> list[Entry]:
    """Return the entries of a new file: its header, and the states that the user gave.

    A milestone needs no steering if ``initial`` crosses it, if a frame of the user's steered MD
    lies beside it, or if it has umbrella snapshots. One of those frames is then stored as its seed.
    Too tangled a network is refused, before it has a file.
    """
    milestones = backend.milestones
    method = KINDS[header.study.method]()
    if method.shoots_from_milestones:
        check_solvable(milestones.partition.direct_faces, two_step=method.is_reversible)
    entries = [Entry(header, carried(Walker(backend.state_of(snapshot))))]
    if header.is_surveying:
        if isinstance(initial, SteeredMD):
            raise MilestoningError(
                "steered frames are chosen for milestones, and this network has none until the "
                "run has placed them: give milestones of your own, or leave the steered MD out"
            )
        return entries
    if isinstance(initial, SteeredMD):
        seeds = _steered_seeds(header, backend, initial)
    else:
        crossings = crossing_frames(milestones, initial, header.backbone).items()
        seeds = {face: _seed(face, checked_state(backend, frame)) for face, frame in crossings}
    for umbrella in starts.umbrellas:
        face = milestones.partition.face(umbrella.label)
        states = np.array([checked_state(backend, frame) for frame in umbrella.snapshots])
        given = Given(key=f"given/{umbrella.label}", face=face, count=len(states))
        entries.append(Entry(given, {"given": states}))
        seeds[face] = _seed(face, states[-1])
    return [*entries, *seeds.values()]


def check_continues(
    archive: Archive,
    network: MilestoningNetwork,
    backend: Backend,
    starts: StartSampling,
    snapshot: Snapshot,
) -> None:
    """Refuse to continue a file with edited code, or with options that contradict its own."""
    header = archive.header
    stored_kind = "roaming" if header.roams else "restrained"
    change = changed_code(archive, backend)
    if change:
        problem = f"holds a different study: {change}"
    elif starts.kind not in (None, stored_kind):
        problem = f"was begun with {stored_kind} start points, and cannot change to {starts.kind}"
    elif network.absorbing not in (None, header.absorbing):
        problem = f"was begun with absorbing={header.absorbing}, which cannot be changed"
    elif header.keeps_isomers not in (None, bool(starts.keep_isomers)):
        problem = f"was begun with keep_isomers={header.keeps_isomers}, which cannot be changed"
    elif starts.keep_isomers and is_other_isomer(archive, backend, snapshot):
        problem = "keeps another isomer than that of this initial snapshot"
    else:
        return
    raise MilestoningError(f"{archive.name} {problem}. Choose another output file")
