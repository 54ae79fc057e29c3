"""The factorizations or levels that a solver keeps between solves."""

from collections.abc import Callable

from lodocp.systems.system import System


class SystemCache[T]:
    """The set-ups that a solver keeps: for its first system, the state equation, and the latest.

    A solve with inequalities goes through many systems, and checks its answer by the state
    equation.

    Args:
        release: Is called with each set-up that is dropped.
    """

    def __init__(self, release: Callable[[T], None] | None = None) -> None:
        self._release = release
        self._kept: list[tuple[System, T]] = []

    def get(self, system: System, make: Callable[[System], T]) -> T:
        """Return the set-up for a system. A new one is made after an old one has been dropped."""
        for known, set_up in self._kept:
            if known.same_as(system):
                return set_up
        if not system.is_state_equation:
            for index in range(len(self._kept) - 1, 0, -1):
                if not self._kept[index][0].is_state_equation:
                    self._drop(index)
        self._kept.append((system, make(system)))
        return self._kept[-1][1]

    def _drop(self, index: int) -> None:
        _, set_up = self._kept.pop(index)
        if self._release is not None:
            self._release(set_up)

    def clear(self) -> None:
        """Drop all set-ups."""
        while self._kept:
            self._drop(-1)
