"""The order of the arms inside the code: control, then experimental. An output may show them in another."""

from typing import Generic, NamedTuple, TypeVar

T = TypeVar("T")
ARMS = ("control", "experimental")


class ByArm(NamedTuple, Generic[T]):
    """A value for each of the two arms."""

    control: T
    experimental: T
