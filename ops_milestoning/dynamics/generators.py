"""The random generators that an engine draws from, which a run seeds and then puts back."""

import random
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from ..hints import Engine

Generator = np.random.Generator | np.random.RandomState | random.Random


def generators_of(engine: Engine) -> list[Generator]:
    owners = (getattr(owner, "__dict__", {}) for owner in (engine, *engine.options.values()))
    return [value for owner in owners for value in owner.values() if isinstance(value, Generator)]


@contextmanager
def generators_kept(engine: Engine) -> Iterator[None]:
    with ExitStack() as stack:
        stack.callback(np.random.set_state, np.random.get_state())
        stack.callback(random.setstate, random.getstate())
        for own in generators_of(engine):
            if isinstance(own, np.random.Generator):
                stack.callback(setattr, own.bit_generator, "state", own.bit_generator.state)
            elif isinstance(own, random.Random):
                stack.callback(own.setstate, own.getstate())
            else:
                stack.callback(own.set_state, own.get_state())
        yield
