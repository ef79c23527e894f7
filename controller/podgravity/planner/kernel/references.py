"""Passes a named tuple by address.

numba copies a tuple, field by field, into every call. For the board that is 200 words, which made the
kernel slow to run and very slow to compile. A reference reads just like the tuple that it points to.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import extending, types
from numba.core import cgutils
from numba.core.typing import templates

Tuple = TypeVar("Tuple")


class Reference(types.Type):  # type: ignore[misc]
    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"{target.instance_class.__name__}@{len(target)}")

    @property
    def key(self) -> Any:
        return self.target

    def field(self, name: str) -> Any:
        member = self.target[self.target.fields.index(name)]
        return Reference(member) if isinstance(member, types.BaseNamedTuple) else member


class _Model(extending.models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, models: Any, reference: Reference) -> None:
        super().__init__(models, reference, models.lookup(reference.target).get_value_type().as_pointer())


class _Fields(templates.AttributeTemplate):  # type: ignore[misc]
    key = Reference

    def generic_resolve(self, reference: Reference, name: str) -> Any:
        return reference.field(name) if name in reference.target.fields else None


def _read_field(context: Any, builder: Any, reference: Reference, address: Any, name: str) -> Any:
    member = cgutils.gep_inbounds(builder, address, 0, reference.target.fields.index(name))
    return member if isinstance(reference.field(name), Reference) else builder.load(member)


def _refer(typing_context: Any, value: Any) -> Any:
    def store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once_value(builder, arguments[0])

    return Reference(value)(value), store


extending.register_model(Reference)(_Model)
extending.infer_getattr(_Fields)
extending.lower_getattr_generic(Reference)(_read_field)

# Valid until the function that calls it returns.
refer: Callable[[Tuple], Tuple] = cast(Any, extending.intrinsic(_refer))
