"""Undo and redo."""

import time
from collections import deque
from typing import Generic, TypeVar

Value = TypeVar("Value")

_STEPS = 200
_PAUSE = 1.0  # Seconds of rest after which more of the same slider or field is another step.


class History(Generic[Value]):
    """The values before and after the `present` one."""

    def __init__(self, first: Value) -> None:
        self.present = first
        self._past, self._future = deque[Value](maxlen=_STEPS), list[Value]()
        self._control, self._moment = "", 0.0

    @property
    def can_undo(self) -> bool:
        """Whether there is an earlier value."""
        return bool(self._past)

    @property
    def can_redo(self) -> bool:
        """Whether a value was undone, and nothing added since."""
        return bool(self._future)

    def add(self, value: Value, control: str = "") -> None:
        """Values that come from one `control` without a pause are one step."""
        if value == self.present:
            return
        now = time.monotonic()
        if not (control and control == self._control and now - self._moment < _PAUSE):
            self._past.append(self.present)
        elif value == self._past[-1]:
            self._past.pop()
            control = ""
        self.present, self._future, self._control, self._moment = value, [], control, now

    def undo(self) -> None:
        """If it can."""
        if self._past:
            self._future.append(self.present)
            self.present, self._control = self._past.pop(), ""

    def redo(self) -> None:
        """If it can."""
        if self._future:
            self._past.append(self.present)
            self.present, self._control = self._future.pop(), ""
