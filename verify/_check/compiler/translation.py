"""From a kernel's source to LLVM's instructions. A value is an instruction or a tuple of values, named or not."""

from __future__ import annotations

import ast
import builtins
import inspect
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

from llvmlite import ir

from verify._check.compiler.primitives import (
    BOOL,
    FLOAT,
    INT,
    KERNELS,
    PRIMITIVES,
    VECTOR,
    convert,
    read,
    require_type,
    write,
)

_ON_FLOATS = {ast.Add: "fadd", ast.Sub: "fsub", ast.Mult: "fmul", ast.Div: "fdiv"}
_ON_BITS = {ast.BitAnd: "and_", ast.BitOr: "or_"}
_ON_INTS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.LShift: "shl", ast.RShift: "ashr", **_ON_BITS}
_COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}
_ANNOTATED = {"bool": BOOL, "int": INT, "float": FLOAT}


def leaves(value: Any) -> list[Any]:
    return [leaf for part in value for leaf in leaves(part)] if isinstance(value, tuple) else [value]


def shaped_like(pattern: Any, items: Iterator[Any]) -> Any:
    if not isinstance(pattern, tuple):
        return next(items)
    parts = [shaped_like(part, items) for part in pattern]
    return getattr(type(pattern), "_make", tuple)(parts)


class Translator:
    """Puts each kernel into the module once, with the types of its first call.

    A kernel writes its results to a record, which it is given before its arguments.
    """

    def __init__(self, module: Any) -> None:
        self._module = module
        self._done: dict[Callable[..., Any], tuple[Any, Any]] = {}

    def call(self, builder: Any, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        if function not in self._done:
            self._done[function] = self._translate(function, arguments)
        callee, result = self._done[function]
        with builder.goto_entry_block():
            room = builder.alloca(_record(result))
        builder.call(callee, [room, *leaves(arguments)])
        record = builder.load(room)
        return shaped_like(result, (builder.extract_value(record, i) for i in range(len(leaves(result)))))

    def _translate(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Any, Any]:
        (source,) = ast.parse(inspect.getsource(function)).body
        assert isinstance(source, ast.FunctionDef)
        signature = ir.FunctionType(ir.VoidType(), [ir.PointerType(), *(leaf.type for leaf in leaves(arguments))])
        callee = ir.Function(self._module, signature, f"{function.__module__}.{function.__name__}")
        callee.linkage = "internal"
        callee.attributes.add(KERNELS[function])
        callee.attributes.add("nounwind")
        body = _Body(self, callee, function.__globals__)
        for parameter, value in zip(source.args.args, shaped_like(arguments, iter(callee.args[1:])), strict=True):
            if (kind := _ANNOTATED.get(getattr(parameter.annotation, "id", ""))) and value.type != kind:
                raise TypeError(f"{function.__name__} is given {value.type} for {parameter.arg}")
            body.bind(parameter.arg, value)
        return callee, body.finish(source.body)


def _record(value: Any) -> Any:
    return ir.LiteralStructType([leaf.type for leaf in leaves(value)])


class _Body:
    """The statements of one kernel. Each variable keeps the type of its first value."""

    def __init__(self, translator: Translator, function: Any, names: dict[str, Any]) -> None:
        self._translator, self._function, self._names = translator, function, names
        start, first = function.append_basic_block(), function.append_basic_block()
        ir.IRBuilder(start).branch(first)
        self._out = ir.IRBuilder(first)
        self._variables: dict[Any, Any] = {}
        self._loops: list[tuple[Any, Any]] = []
        self._result: Any = ()

    def finish(self, statements: list[ast.stmt]) -> Any:
        """Returns a value of the result's shape."""
        self._run(statements)
        if not self._out.block.is_terminated:
            self._out.unreachable() if leaves(self._result) else self._out.ret_void()
        return self._result

    def bind(self, name: Any, value: Any) -> None:
        if name not in self._variables:
            with self._out.goto_entry_block():
                self._variables[name] = shaped_like(value, iter([self._out.alloca(x.type) for x in leaves(value)]))
        for leaf, place in zip(leaves(value), leaves(self._variables[name]), strict=True):
            self._out.store(require_type(leaf, place.allocated_type), place)

    def _read(self, name: Any) -> Any:
        return shaped_like(self._variables[name], map(self._out.load, leaves(self._variables[name])))

    def _run(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            try:
                self._statement(statement)
            except (TypeError, KeyError, ValueError) as error:
                error.add_note(f"in {self._function.name}: {ast.unparse(statement).splitlines()[0]}")
                raise

    def _statement(self, node: ast.stmt) -> None:
        match node:
            case ast.Expr(ast.Constant(str())):
                pass
            case ast.Expr(value):
                self._value(value)
            case ast.Assign(targets, value):
                found = self._value(value)
                for target in targets:
                    self._assign(target, found)
            case ast.AugAssign(target, operator, value):
                self._assign(target, self._operate(operator, self._value(target), self._value(value)))
            case ast.Return(value):
                self._return(self._value(value) if value else ())
            case ast.If(test, body, orelse):
                self._branch(self._truth(test), lambda: self._run(body), lambda: self._run(orelse))
            case ast.While(test, body, []):
                self._loop(lambda: self._truth(test), lambda: self._run(body))
            case ast.For(ast.Name(name), ast.Call(ast.Name("range"), limits, []), body, []):
                self._count(name, [self._value(limit) for limit in limits], body)
            case ast.Break():
                self._out.branch(self._loops[-1][1])
            case ast.Continue():
                self._out.branch(self._loops[-1][0])
            case _:
                raise TypeError("a kernel cannot hold this statement")

    def _assign(self, target: ast.expr, value: Any) -> None:
        match target:
            case ast.Name("_"):
                pass
            case ast.Name(name):
                self.bind(name, value)
            case ast.Tuple(targets):
                for part, item in zip(targets, value, strict=True):
                    self._assign(part, item)
            case ast.Subscript(pointer, index):
                write(self._out, self._value(pointer), self._value(index), value)
            case _:
                raise TypeError("a kernel cannot assign to this")

    def _return(self, value: Any) -> None:
        if leaves(self._result) and _record(value) != _record(self._result):
            raise TypeError("the kernel returns values of different types")
        self._result, record = value, _record(value)(ir.Undefined)
        for i, leaf in enumerate(leaves(value)):
            record = self._out.insert_value(record, leaf, i)
        self._out.store(record, self._function.args[0])
        self._out.ret_void()

    def _branch(self, condition: Any, then: Callable[[], None], otherwise: Callable[[], None]) -> None:
        with self._out.if_else(condition) as arms:
            for arm, emit in zip(arms, (then, otherwise), strict=True):
                with arm:
                    emit()

    def _loop(self, test: Callable[[], Any], body: Callable[[], None]) -> None:
        head, inside, end = (self._function.append_basic_block() for _ in range(3))
        self._out.branch(head)
        self._out.position_at_end(head)
        self._out.cbranch(test(), inside, end)
        self._out.position_at_end(inside)
        self._loops.append((head, end))
        body()
        self._loops.pop()
        if not self._out.block.is_terminated:
            self._out.branch(head)
        self._out.position_at_end(end)

    def _count(self, name: str, limits: list[Any], statements: list[ast.stmt]) -> None:
        """A loop over a range, whose step must be positive."""
        start, stop, step = [INT(0), *limits, INT(1)] if len(limits) == 1 else [*limits, INT(1)][:3]
        counter = object()
        self.bind(counter, start)

        def body() -> None:
            self._assign(ast.Name(name), self._read(counter))
            self.bind(counter, self._out.add(self._read(counter), step, flags=["nsw"]))
            self._run(statements)

        self._loop(lambda: self._out.icmp_signed("<", self._read(counter), stop), body)

    def _truth(self, node: ast.expr) -> Any:
        return convert(self._out, self._value(node), BOOL)

    def _choose(self, condition: Any, then: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
        """Only the chosen value is computed."""
        chosen = object()
        self._branch(condition, lambda: self.bind(chosen, then()), lambda: self.bind(chosen, otherwise()))
        return self._read(chosen)

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value):
                return _constant(value)
            case ast.Name(name) if name in self._variables:
                return self._read(name)
            case ast.Name(name):
                return _constant(self._names[name] if name in self._names else vars(builtins)[name])
            case ast.Attribute(owner, name):
                return _constant(getattr(self._value(owner), name))
            case ast.Tuple(parts):
                return tuple(map(self._value, parts))
            case ast.Subscript(owner, index):
                found, place = self._value(owner), self._value(index)
                return found[place.constant] if isinstance(found, tuple) else read(self._out, found, place)
            case ast.UnaryOp(ast.Not(), operand):
                return self._out.not_(self._truth(operand))
            case ast.UnaryOp(ast.USub(), operand):
                value = self._value(operand)
                return self._out.neg(value) if value.type == INT else self._out.fneg(value)
            case ast.BinOp(left, operator, right):
                return self._operate(operator, self._value(left), self._value(right))
            case ast.BoolOp(operator, operands):
                return self._connect(isinstance(operator, ast.And), operands)
            case ast.Compare(left, operators, others):
                return self._compare(self._value(left), operators, others)
            case ast.IfExp(test, then, otherwise):
                return self._choose(self._truth(test), lambda: self._value(then), lambda: self._value(otherwise))
            case ast.Call(function, arguments, []):
                return self._call(self._value(function), tuple(map(self._value, arguments)))
        raise TypeError("a kernel cannot hold this expression")

    def _operate(self, operator: ast.operator, left: Any, right: Any) -> Any:
        kinds, key = {left.type, right.type}, type(operator)
        if kinds == {BOOL} and key in _ON_BITS:
            return getattr(self._out, _ON_BITS[key])(left, right)
        kind = VECTOR if VECTOR in kinds else FLOAT if FLOAT in kinds or key is ast.Div else INT
        emit = getattr(self._out, (_ON_INTS if kind == INT else _ON_FLOATS)[key])
        return emit(convert(self._out, left, kind), convert(self._out, right, kind))

    def _connect(self, is_and: bool, operands: list[ast.expr]) -> Any:
        """`and` or `or`, which here always give a truth value."""
        first = self._truth(operands[0])
        if len(operands) == 1:
            return first
        arms = (lambda: self._connect(is_and, operands[1:])), (lambda: first)
        return self._choose(first, *(arms if is_and else arms[::-1]))

    def _compare(self, left: Any, operators: list[ast.cmpop], others: list[ast.expr]) -> Any:
        """Every comparison with NaN is false, but for !=."""
        right, symbol = self._value(others[0]), _COMPARISONS[type(operators[0])]
        kind = FLOAT if FLOAT in (left.type, right.type) else INT
        on_floats = self._out.fcmp_unordered if symbol == "!=" else self._out.fcmp_ordered
        emit = on_floats if kind == FLOAT else self._out.icmp_signed
        holds = emit(symbol, convert(self._out, left, kind), convert(self._out, right, kind))
        if len(operators) == 1:
            return holds
        return self._choose(holds, lambda: self._compare(right, operators[1:], others[1:]), lambda: holds)

    def _call(self, function: Any, arguments: tuple[Any, ...]) -> Any:
        if function in PRIMITIVES:
            return PRIMITIVES[function](self._out, *arguments)
        if function in KERNELS:
            return self._translator.call(self._out, function, arguments)
        if isinstance(function, type) and issubclass(function, tuple):
            return function(*arguments)
        raise TypeError(f"{function} is no kernel")


def _constant(value: Any) -> Any:
    """A number of Python's as a constant. Modules, functions and values pass as they are."""
    if isinstance(value, bool | int | float):
        return (BOOL if isinstance(value, bool) else INT if isinstance(value, int) else FLOAT)(value)
    if isinstance(value, ModuleType | ir.Value | tuple) or callable(value):
        return value
    raise TypeError(f"a kernel cannot read {value!r}")
