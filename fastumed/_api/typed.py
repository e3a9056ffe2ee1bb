"""Tells type checkers that a fit of NumPy arrays or lists has fields that are NumPy arrays."""

from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, Protocol, overload

from fastumed._results.fit import Fit
from fastumed._util.types import Container, Floats

Rest = ParamSpec("Rest")


class FitFunction(Protocol[Rest]):
    """An entry point, whose result follows its first argument."""

    @overload
    def __call__(self, x: Container, /, *args: Rest.args, **options: Rest.kwargs) -> Fit[Any]: ...
    @overload
    def __call__(self, x: object, /, *args: Rest.args, **options: Rest.kwargs) -> Fit[Floats]: ...
    @overload
    def __call__(self, **all_by_name: Any) -> Fit[Any]: ...


def typed_by_input(function: Callable[Concatenate[Any, Rest], Fit[Any]]) -> FitFunction[Rest]:
    return function  # type: ignore[return-value]
