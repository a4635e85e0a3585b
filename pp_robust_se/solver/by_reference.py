"""Named tuples of many arrays, which kernels hand on as one pointer.

numba would copy them word by word at each use, seven words for an array. Those copies would be
most of the code that it has to compile.
"""

from typing import Any, TypeVar

from numba import extending, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate

_Class = TypeVar("_Class", bound=type)


def by_reference(named_tuple: _Class) -> _Class:
    """Kernels can read its fields by name, but can neither unpack it nor make one."""

    @extending.typeof_impl.register(named_tuple)
    def typeof(value: Any, context: Any) -> _Reference:
        fields = [extending.typeof_impl(field, context) for field in value]
        return _Reference(types.NamedTuple(fields, named_tuple))

    return named_tuple


class _Reference(types.Type):
    def __init__(self, target: types.NamedTuple) -> None:
        self.target = target
        super().__init__(f"&{target}")


@extending.register_model(_Reference)
class _Model(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, reference: _Reference) -> None:
        super().__init__(
            manager, reference, manager[reference.target].get_value_type().as_pointer()
        )


@extending.unbox(_Reference)
def _unbox(reference: _Reference, value: Any, caller: Any) -> Any:
    """The tuple lies on the stack of the call from Python, which outlasts the kernel."""
    target = caller.unbox(reference.target, value)
    pointer = cgutils.alloca_once_value(caller.builder, target.value)
    return extending.NativeValue(pointer, target.is_error, target.cleanup)


@extending.infer_getattr
class _Fields(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, reference: _Reference, name: str) -> Any:
        return dict(zip(reference.target.fields, reference.target, strict=True)).get(name)


@extending.lower_getattr_generic(_Reference)
def _field(context: Any, builder: Any, reference: _Reference, pointer: Any, name: str) -> Any:
    return builder.load(
        cgutils.gep_inbounds(builder, pointer, 0, reference.target.fields.index(name))
    )
