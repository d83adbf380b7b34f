"""Calling a model's or a policy's functions from a kernel, whether compiled or plain Python.

numba cannot cache a kernel that takes a compiled function as an argument. Kernels therefore take
routines as integers: the address of machine code, or the negated `id` of a Python callable. One
cached builder, simulator and set of learners then serve every model.
"""

import functools
import inspect
import random
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils, ir
from numba.extending import intrinsic, register_jitable

from dpsolve.support.errors import InvalidModel
from dpsolve.support.records import WORD, Record

_helpers: set[Callable[..., Any]] = set()


@intrinsic
def call(typing: Any, address: Any, result: Any, value: Any, arguments: Any) -> Any:
    """Call compiled code with `arguments`, or a Python callable with `value` alone.

    What compiled code returns lands at the address `result`. Exceptions propagate from both.
    """

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        address, result, value, packed = given
        with builder.if_else(builder.icmp_signed(">", address, WORD(0)), True) as (native, python):
            with native:
                kinds = list(signature.args[3])
                form = context.call_conv.get_function_type(types.int64, kinds)
                items = cgutils.unpack_tuple(builder, packed)
                errors = cgutils.alloca_once(builder, form.args[1].pointee, zfill=True)
                flat = context.get_arg_packer(kinds).as_arguments(builder, items)
                code = builder.call(
                    builder.inttoptr(address, form.as_pointer()),
                    [builder.inttoptr(result, form.args[0]), errors, *flat],
                )
                with cgutils.if_unlikely(builder, builder.icmp_signed("!=", code, code.type(0))):
                    status = context.call_conv._get_return_status(
                        builder, code, builder.load(errors)
                    )
                    with builder.if_then(status.is_error):
                        context.call_conv.return_status_propagate(builder, status)
            with python:
                api = context.get_python_api(builder)
                gil = api.gil_ensure()
                boxed = api.long_from_longlong(value)
                function = builder.inttoptr(builder.neg(address), api.pyobj)
                answer = api.call_function_objargs(function, [boxed])
                api.decref(boxed)
                api.decref(answer)
                api.gil_release(gil)
                with cgutils.if_unlikely(builder, cgutils.is_null(builder, answer)):
                    context.call_conv.return_exc(builder)
        return context.get_dummy_value()

    return types.none(types.int64, types.int64, types.int64, arguments), generate


def is_built_in(function: Callable[..., Any]) -> bool:
    return inspect.ismethod(function) and function.__module__.startswith("dpsolve.")


@functools.cache
def _names(function: Callable[..., Any]) -> frozenset[str]:
    """Every name that `function` and its helpers use. The helpers are made compilable."""
    names: set[str] = set()
    pending, seen = [function], {function}
    while pending:
        current = pending.pop()
        codes = [current.__code__]
        while codes:
            code = codes.pop()
            names.update(code.co_names)
            codes.extend(filter(inspect.iscode, code.co_consts))
            for helper in map(current.__globals__.get, code.co_names):
                if inspect.isfunction(helper) and helper not in seen:
                    seen.add(helper)
                    pending.append(helper)
    for helper in seen - {function} - _helpers:
        register_jitable(boundscheck=not helper.__module__.startswith("dpsolve."))(helper)
        _helpers.add(helper)
    return frozenset(names)


def own_record(method: Any) -> Record:
    """The numbers and arrays of `method`'s object that it reads, as its compiled `self`."""
    fields: dict[str, Any] = {}
    for name in sorted(_names(method.__func__)):
        value = getattr(method.__self__, name, None)
        if isinstance(value, list | tuple):
            value = np.array(value if all(np.isscalar(item) for item in np.ravel(value)) else None)
        if isinstance(value, Record | int | float | np.number | np.bool_) or (
            isinstance(value, np.ndarray) and value.dtype.kind in "biuf"
        ):
            fields[name] = value
    return Record(fields)


def _refuse_truncation(typed: Any) -> None:
    """numba would quietly round a fraction that is assigned to a whole-number variable."""
    for statement in (statement for block in typed.blocks.values() for statement in block.body):
        if isinstance(statement, ir.SetAttr | ir.SetItem | ir.StaticSetItem):
            target, value = (
                typed.typemap[part.name] for part in (statement.target, statement.value)
            )
            if isinstance(statement, ir.SetAttr):
                target = getattr(target, "fields", {}).get(statement.attr)
            target, value = (getattr(kind, "dtype", kind) for kind in (target, value))
            if isinstance(target, types.Integer) and isinstance(value, types.Float):
                raise TypeError(
                    f"line {statement.loc.line} may put a fraction in a whole-number variable"
                )


@functools.cache
def _compile(function: Callable[..., Any], returns: Any, arguments: tuple[Any, ...]) -> Any:
    # A user's function may read globals from other files, which numba's cache would not track.
    ours = function.__module__.startswith("dpsolve.")
    options = {"error_model": "numpy"} if ours else {"boundscheck": True}
    compiled = numba.njit(cache=ours, no_cpython_wrapper=not ours, **options)(function)
    compiled.compile(returns(*arguments) if ours else arguments)
    result = compiled.overloads[arguments]
    if not ours:
        _refuse_truncation(result.type_annotation)
    found = types.unliteral(result.signature.return_type)
    if found == types.boolean and returns == types.int64:
        compiled = numba.njit(returns(*arguments), **options)(function)
        return compiled.overloads[arguments]
    if found != returns:
        raise TypeError(f"it must return {returns}, not {found}")
    return result


def _draws(method: Any) -> bool:
    names = _names(method.__func__)
    owners = (getattr(method.__globals__.get(name), "__self__", None) for name in names)
    imported = any(isinstance(owner, random.Random | np.random.RandomState) for owner in owners)
    return imported or ("random" in names and not hasattr(method.__self__, "random"))


def machine_code(method: Any, returns: Any, arguments: tuple[Any, ...]) -> int:
    """The address of `method`, compiled for as many of `arguments` as it takes."""
    try:
        function = method.__func__
        taken = list(inspect.signature(function).parameters.values())
        for parameter in taken[len(arguments) :]:
            if parameter.default is parameter.empty:
                raise TypeError(f"nothing is passed for its argument '{parameter.name}'")
        if _draws(method):
            raise TypeError("it draws random numbers, which is the job of a Chance stage")
        defaults = [types.Omitted(parameter.default) for parameter in taken[len(arguments) :]]
        result = _compile(function, returns, (*arguments[: len(taken)], *defaults))
    except Exception as error:
        lines = [line.strip() for line in str(error).splitlines() if line.strip()]
        cause = next((line for line in lines if not line.startswith("Failed in")), "")
        raise InvalidModel(
            f"{method.__qualname__} cannot be compiled: {cause[:300]}. Compiled methods may use "
            "numbers, arrays, loops and module-level functions. Or remove `compiled = True`."
        ) from error
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))
