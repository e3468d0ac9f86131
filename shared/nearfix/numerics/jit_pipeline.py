"""Three shortcuts through Numba's compiler, which shorten the first run and leave the machine code as fast.

- Numba links each function with all that it calls, optimises the whole and turns it into machine code, so a leaf is
  compiled again at every level above it. `_LazyLibrary` does that only for a function that Python calls.
- It works out the type of every `a + b` and `a[i]` anew, several times over. `_resolve_once` remembers them.
- It analyses each function again after passes for features that no kernel uses. `Compiler` leaves those out.

They lean on Numba's internals, so they are taken only with versions that they have been tested on.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import numba
from numba.core import codegen, compiler, registry, typed_passes, types, untyped_passes

NEWEST_TESTED = (0, 68)
_IS_TESTED = numba.version_info.short <= NEWEST_TESTED


class _LazyLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    """The code of one function, kept as it was written until its address is asked for."""

    _is_machine_code = False

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        """Numba asks for the wrapper that Python calls. An inner function has none, and gets 0."""
        if not self._is_machine_code and any(function.name == name for function in self._final_module.functions):
            self._link_callees()
            self._optimize_final_module()
            self._finalize_final_module()
        return int(super().get_pointer_to_function(name)) if self._is_machine_code else 0

    def _finalize_final_module(self) -> None:
        super()._finalize_final_module()
        self._is_machine_code = True

    @property
    def codegen(self) -> Any:
        return self._codegen if self._is_machine_code else SimpleNamespace(set_env=lambda *_: None)

    def _get_module_for_linking(self) -> Any:
        """Numba shares its own helpers, so a user's compiled function may ask for one that a kernel met first."""
        if self._linking_libraries:
            self._link_callees()
        return super()._get_module_for_linking()

    def _link_callees(self) -> None:
        """Each once, and callers first, since the linker leaves out what nothing refers to yet."""
        callees: dict[Any, None] = {}

        def visit(library: Any) -> None:
            for callee in library._linking_libraries if isinstance(library, _LazyLibrary) else ():
                if callee not in callees:
                    visit(callee)
                    callees[callee] = None

        visit(self)
        for callee in reversed(callees):
            self._final_module.link_in(codegen.JITCodeLibrary._get_module_for_linking(callee), preserve=True)
        self._linking_libraries: list[Any] = []
        self._shared_module = None


_Function: Any = types.BaseFunction
_resolve = _Function.get_call_type
_resolved: dict[tuple[Any, ...], Any] = {}


def _resolve_once(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
    if keywords or getattr(function.typing_key, "__module__", None) != "_operator":
        return _resolve(function, context, arguments, keywords)
    if (key := (function, *arguments)) not in _resolved:
        _resolved[key] = _resolve(function, context, arguments, keywords)
    return _resolved[key]


@contextmanager
def shortcuts() -> Iterator[None]:
    """Take the first two within this context. Under Numba's compiler lock, no other code is compiled meanwhile."""
    generator = registry.cpu_target.target_context.codegen()
    before = generator._library_class, _Function.get_call_type
    if _IS_TESTED:
        generator._library_class, _Function.get_call_type = _LazyLibrary, _resolve_once
    try:
        yield
    finally:
        generator._library_class, _Function.get_call_type = before


class Compiler(compiler.CompilerBase):  # type: ignore[misc]
    """For functions without closures, comprehensions or `with`. Arithmetic on whole arrays is not fused."""

    def define_pipelines(self) -> list[Any]:
        manager = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        if _IS_TESTED:
            unused = (
                untyped_passes.WithLifting,
                untyped_passes.InlineClosureLikes,
                untyped_passes.MakeFunctionToJitFunction,
                untyped_passes.InlineInlinables,
                untyped_passes.LiteralUnroll,
                untyped_passes.LiteralPropagationSubPipelinePass,
                typed_passes.InlineOverloads,
                typed_passes.NopythonRewrites,
            )
            manager.passes = [(step, label) for step, label in dict(manager.passes).items() if step not in unused]
            manager.finalize()
        return [manager]
