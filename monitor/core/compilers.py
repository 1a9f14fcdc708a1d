"""numba's compiler, less the work that a kernel which makes no array can do without.

numba optimises each function three times, to prune its counting of references, and makes machine
code of it. Then it does all that again inside each caller. Here there are no references to count,
and a kernel is optimised once, together with its subroutines.
"""

import gc
from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler, targetconfig

# The passes for array expressions and closures.
_NEEDLESS = ("nopython_rewrites", "inline_closure_likes")


class _InPlace(codegen.JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        tuning = binding.create_pipeline_tuning_options(speed_level=1)
        tuning.loop_vectorization = tuning.loop_interleaving = False
        tuning.loop_unrolling = tuning.slp_vectorization = False
        builder = binding.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class _Part(_InPlace):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class InPlaceCompiler(compiler.Compiler):  # type: ignore[misc]
    """For a kernel that makes no array."""

    library: type[_InPlace] = _InPlace

    def compile_extra(self, function: Any) -> Any:
        """Compiling makes a great many objects, and searching them for garbage can wait."""
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()

    def define_pipelines(self) -> Any:
        # What a function calls is compiled anew for each set of these flags that it is called with.
        flags, state = targetconfig.ConfigStack().top(), self.state
        flags.forceinline, flags.release_gil, flags.no_cpython_wrapper = False, False, True
        pipelines = super().define_pipelines()
        if not state.flags.nrt:
            state.library = self.library(state.targetctx.codegen(), state.func_id.func_qualname)
            state.library.enable_object_caching()
            for pipeline in pipelines:
                pipeline.passes = [one for one in pipeline.passes if one[0].name() not in _NEEDLESS]
                pipeline.finalize()
        return pipelines


class PartCompiler(InPlaceCompiler):
    """For a subroutine, which needs no machine code of its own."""

    library = _Part

    def define_pipelines(self) -> Any:
        if not self.state.flags.nrt:
            # The context is this compilation's own copy. The entry point serves only as a key,
            # for which any built-in method will do.
            self.state.targetctx.get_executable = lambda *_: object().__sizeof__
        return super().define_pipelines()
