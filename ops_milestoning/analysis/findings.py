"""Something that the user should know about a result."""

from typing import NamedTuple


class Finding(NamedTuple):
    """What was seen and what to do next. A warning says that the number may be wrong."""

    topic: str
    text: str
    advice: str
    is_warning: bool = True

    def __str__(self) -> str:
        return f"{self.text} What to do: {self.advice[0].lower()}{self.advice[1:]}"
