"""The milestones and states that a user's arguments, or an OPS network, stand for."""

import functools
import itertools
import operator
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import openpathsampling as paths

from ..errors import MilestoningError
from ..kinetics.labels import check_ends, listing
from .milestones import Milestones
from .states import Ends, State, resolve


def _shells(sets: list[Iterable[paths.Volume]]) -> list[paths.Volume]:
    """What the sets around one state share, interface by interface.

    Taken apart, the innermost interface of one set would hide the other sets' way out.
    """
    return [
        functools.reduce(operator.and_, (volume for volume in row if volume is not None))
        for row in itertools.zip_longest(*sets)
    ]


def _read_network(network: object) -> tuple[list[object], list[paths.Volume], bool]:
    """Its interfaces and its states in order, and whether it has just one transition."""
    if isinstance(network, paths.MSTISNetwork):
        return [one for _, one in network.trans_info], list(network.states), False
    if isinstance(network, paths.MISTISNetwork):
        rows = list(network.trans_info)
    elif isinstance(network, paths.TISTransition):
        rows = [(network.stateA, network.interfaces, network.stateB)]
    else:
        rows = [(first, (), last) for first, last in network.transitions]  # type: ignore[attr-defined]
    states = {state.__uuid__: state for first, _, last in rows for state in (first, last)}
    around = ([one for first, one, _ in rows if first.__uuid__ == key] for key in states)
    return list(map(_shells, around)), list(states.values()), len(rows) == 1


def _joined(states: Iterable[State]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(label for state in states for label in state.labels))


class Layout(NamedTuple):
    """With ``is_all_pairs`` the reactant is the first state, and the product all the others."""

    milestones: Milestones
    reactant: tuple[str, ...]
    product: tuple[str, ...]
    states: dict[str, tuple[str, ...]]
    is_all_pairs: bool


def _check_states(states: list[State], is_all_pairs: bool) -> None:
    if len(states) < 2:
        raise MilestoningError("a network needs at least two states")
    for first, second in itertools.combinations(states, 2):
        if is_all_pairs and (shared := set(first.labels) & set(second.labels)):
            raise MilestoningError(
                f"the states {first.name!r} and {second.name!r} meet on {listing(shared)}, but a "
                "rate needs room between them"
            )
        if first.name == second.name and first.labels != second.labels:
            raise MilestoningError(f"two states are named {first.name!r}")


def lay_out(
    given: object,
    reactant: "Ends | None",
    product: "Ends | None",
    states: "Iterable[paths.Volume] | Mapping[str, Ends] | None" = None,
) -> Layout:
    if hasattr(type(given), "end_faces"):  # a network of ours
        given = given.milestones  # type: ignore[attr-defined]
    elif isinstance(given, (paths.TransitionNetwork, paths.TISTransition)):
        interfaces, own, is_single = _read_network(given)
        given = [interfaces, own]
        if reactant is None and product is None and states is None:
            reactant, product, states = (own[0], own[1], None) if is_single else (None, None, own)
    if states is None and reactant is not None and product is not None:
        milestones, found = resolve(given, {"reactant": reactant, "product": product})
        named, split = found["reactant"] + found["product"], len(found["reactant"])
    elif states is None or reactant is not None or product is not None:
        raise MilestoningError("give a reactant and a product, or else states")
    else:
        roles = dict(states) if isinstance(states, Mapping) else dict(enumerate(states))
        milestones, found = resolve(given, {f"state {key}": end for key, end in roles.items()})
        names = roles if isinstance(states, Mapping) else (own[0].name for own in found.values())
        named = [State(str(n), _joined(own)) for n, own in zip(names, found.values(), strict=True)]
        split = 1
    _check_states(named, states is not None)
    ends = _joined(named[:split]), _joined(named[split:])
    check_ends(*ends)
    return Layout(milestones, *ends, dict(named), states is not None)
