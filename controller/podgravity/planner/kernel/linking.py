"""Compiles a function that only compiled code calls, without generating machine code for it.

Left alone, numba optimises and generates each function anew for every caller above it, and once more for
every literal argument. That took five times as long as doing it once, in the entry point.
"""

import copy
from collections.abc import Callable
from typing import Any

import numba
from numba.core import codegen, compiler


class _Library(codegen.JITCodeLibrary):  # type: ignore[misc]
    def _optimize_final_module(self) -> None:
        """The entry point that links this module optimises it."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Compiler(compiler.Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> Any:
        generator = copy.copy(self.state.targetctx.codegen())
        generator.set_env = lambda name, environment: None  # there is no loaded code to give it to
        self.state.library = _Library(generator, self.state.func_id.func_qualname)
        return super().define_pipelines()


def linked(function: Callable[..., Any], **options: object) -> Any:
    dispatcher = numba.njit(pipeline_class=_Compiler, no_cpython_wrapper=True, **options)(function)
    resolve = dispatcher.get_call_template
    dispatcher.get_call_template = lambda given, named: resolve(tuple(map(numba.types.unliteral, given)), named)
    return dispatcher
