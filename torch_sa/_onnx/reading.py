"""Reading an ONNX file and its external weights. Only this module imports onnx."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch
from google.protobuf.message import DecodeError
from onnx import AttributeProto, TensorProto, numpy_helper
from torch import Tensor

from torch_sa._onnx import ml
from torch_sa._onnx.legacy import upgraded
from torch_sa._onnx.program import Program, Shape, Step
from torch_sa._onnx.quantised import LIMITS, with_limits

# The sets whose operators have been compared with ours. In a later one, an operator is read if it has not changed.
_OPSETS = range(6, 30)
_LARGEST_FILE = 2**31  # protobuf's limit
_DOMAINS = ("", "ai.onnx")
_FLOATS = (TensorProto.FLOAT, TensorProto.DOUBLE)
_TYPES: dict[int, torch.dtype] = {
    TensorProto.FLOAT: torch.float64,
    TensorProto.DOUBLE: torch.float64,
    TensorProto.INT32: torch.int64,
    TensorProto.INT64: torch.int64,
    TensorProto.BOOL: torch.bool,
}
_LITERALS = {
    "value_float": torch.float64,
    "value_floats": torch.float64,
    "value_int": torch.int64,
    "value_ints": torch.int64,
}


def read_program(path: Path, outputs: Sequence[str] | None = None) -> Program:
    """The file's graph, or what these outputs need of it. A ValueError says why not, and does not name the file."""
    model = _parse(path)
    graph, opset = model.graph, _opset(model)
    if outputs is not None:
        _keep_only(graph, outputs)
    _require_paired(graph, is_chosen=outputs is not None)
    if graph.sparse_initializer:
        raise ValueError("sparse weights are not supported")
    for node in graph.node:
        _require_plain(node, model)
        _require_known_meaning(node, opset)
    room = _LARGEST_FILE - path.stat().st_size
    for tensor in (*graph.initializer, *(attribute.t for node in graph.node for attribute in node.attribute)):
        if tensor.data_location == TensorProto.EXTERNAL:
            room -= _fetch(tensor, path, room)
    try:
        onnx.checker.check_model(model)
    except onnx.checker.ValidationError as error:
        raise ValueError(f"it is not valid ONNX: {' '.join(str(error).split())}") from None

    constants, steps = {tensor.name: _tensor(tensor) for tensor in graph.initializer}, []
    for node in graph.node:
        attributes = {attribute.name: _attribute(attribute, node) for attribute in node.attribute}
        if node.op_type == "Constant":
            constants[node.output[0]] = _constant(attributes)
        else:
            operator = node.op_type if node.domain in _DOMAINS else f"{node.domain}.{node.op_type}"
            steps.append(upgraded(Step(operator, tuple(node.input), tuple(node.output), attributes, node.name), opset))
    stored = [(tensor.name, tensor) for tensor in graph.initializer]
    stored += [(node.output[0], part.t) for node in graph.node if node.op_type == "Constant" for part in node.attribute]
    narrow = {name: LIMITS[tensor.data_type] for name, tensor in stored if tensor.data_type in LIMITS}
    inputs = {value.name: _shape(value) for value in graph.input if value.name not in constants}
    return Program(inputs, tuple(value.name for value in graph.output), constants, tuple(with_limits(steps, narrow)))


def _parse(path: Path) -> onnx.ModelProto:
    model, advice = onnx.ModelProto(), "it is not an ONNX model, or is cut short. Write one with torch.onnx.export"
    if (size := path.stat().st_size) >= _LARGEST_FILE:
        raise ValueError(f"it holds {size / 2**30:.1f} GiB, and no ONNX model can hold 2 GiB")
    if not path.is_file():
        raise ValueError("it is not a file")
    try:
        model.ParseFromString(path.read_bytes())
    except DecodeError as error:
        if "alloc" in str(error):  # protobuf's word for running out of memory
            raise MemoryError from None
        raise ValueError(advice) from None
    if not (model.opset_import and model.HasField("graph")):
        raise ValueError(advice)
    return model


def _opset(model: onnx.ModelProto) -> int:
    """The version of the standard operators. A file that uses only those of ai.onnx.ml need not give one."""
    versions = {entry.version for entry in model.opset_import if entry.domain in _DOMAINS} or {_OPSETS[-1]}
    if len(versions) > 1:
        raise ValueError(f"it declares the opsets {sorted(versions)} at once, so its operators have no one meaning")
    latest = max(_OPSETS[-1], onnx.defs.onnx_opset_version())
    if not _OPSETS[0] <= (version := versions.pop()) <= latest:
        raise ValueError(f"it uses opset {version}. Export with an opset from {_OPSETS[0]} to {latest}")
    return version


def _require_known_meaning(node: onnx.NodeProto, opset: int) -> None:
    """Refuse an operator that the installed onnx describes otherwise in this set than in the last one compared."""

    def meaning(version: int) -> object:
        try:
            schema = onnx.defs.get_schema(node.op_type, version)
        except onnx.defs.SchemaError:
            return None
        attributes = {name: (part.description, part.default_value) for name, part in schema.attributes.items()}
        return schema.doc, attributes, [(part.name, part.description) for part in (*schema.inputs, *schema.outputs)]

    if opset > _OPSETS[-1] and node.domain in _DOMAINS and meaning(opset) != meaning(_OPSETS[-1]):
        raise ValueError(f"the operator {node.op_type!r} has changed by opset {opset}. Export with opset {_OPSETS[-1]}")


def _keep_only(graph: onnx.GraphProto, outputs: Sequence[str]) -> None:
    """Make these the graph's outputs, and remove the nodes, weights and inputs that they do not need."""
    described = {value.name: value for value in graph.output}
    if unknown := [name for name in outputs if name not in described]:
        raise ValueError(f"it has no output {unknown[0]!r}. Its outputs are {list(described)}")
    del graph.output[:]
    graph.output.extend(described[name] for name in outputs)
    wanted = set(outputs)
    for position, node in reversed(list(enumerate(graph.node))):
        if wanted.isdisjoint(node.output):
            del graph.node[position]
        else:
            wanted.update(filter(None, node.input))
    # With a state named, each output is paired with an input by its position, even one that is never read.
    stored = {tensor.name for tensor in graph.initializer}
    if len(given := {value.name for value in graph.input} - stored) == len(outputs):
        wanted |= given
    # The measurement is the first input that holds numbers, and a state must not pass for it.
    numbers = [v.name for v in graph.input if v.name in given and v.type.tensor_type.elem_type in _FLOATS]
    wanted.update(numbers[:1])
    for table in graph.input, graph.initializer, graph.value_info, graph.sparse_initializer:
        for position, entry in reversed(list(enumerate(table))):
            if getattr(entry, "values", entry).name not in wanted:
                del table[position]


def _require_paired(graph: onnx.GraphProto, *, is_chosen: bool) -> None:
    stored = {tensor.name for tensor in graph.initializer}
    inputs, outputs = [value.name for value in graph.input if value.name not in stored], [v.name for v in graph.output]
    if inputs and len(inputs) == len(outputs):
        return
    found = (
        f"the outputs {outputs} need the inputs {inputs}"
        if is_chosen
        else f"it has the inputs {inputs} and the outputs {outputs}"
    )
    advice = "Choose the control with output=NAME, or with a state output=[CONTROL, NEXT_STATE, ...]"
    raise ValueError(
        f"{found}. A controller maps one input to one output, each followed by the parts of its state if it has one"
        + (f". {advice}" if inputs and (is_chosen or len(outputs) > len(inputs)) else "")
    )


def _require_plain(node: onnx.NodeProto, model: onnx.ModelProto) -> None:
    """Refuse what could hide tensors or a meaning of its own: other domains, local functions and subgraphs."""
    domains = (*_DOMAINS, ml.DOMAIN)
    is_local = any(function.name == node.op_type and function.domain in domains for function in model.functions)
    if node.domain not in domains or is_local:
        raise ValueError(f"the operator {node.op_type!r} of the domain {node.domain!r} is not a standard one")
    for attribute in node.attribute:
        if attribute.HasField("g") or attribute.HasField("sparse_tensor") or attribute.graphs or attribute.tensors:
            raise ValueError(f"the operator {node.op_type!r}, with its attribute {attribute.name!r}, is not supported")


def _fetch(tensor: TensorProto, model: Path, room: int) -> int:
    """Move in a tensor's bytes, and count them.

    Once links are followed, their file must lie in the model's folder, or in that of the file to which the model
    links. That is ONNX Runtime's rule, and suits caches in which both are links into one store.
    """
    fields = {entry.key: entry.value for entry in tensor.external_data}
    location = fields.get("location", "")
    source = (model.parent / location).resolve()
    if not any(map(source.is_relative_to, (model.parent.resolve(), model.resolve().parent))):
        raise ValueError(f"its weights are in {location!r}, which is outside the model's folder and so is not read")
    if not source.is_file():
        raise ValueError(f"its weights are in {location!r}, which is missing. Keep that file beside the model")
    size, offset = source.stat().st_size, int(fields.get("offset", 0))
    length = int(fields.get("length", size - offset))
    if not 0 <= offset <= offset + length <= size:
        raise ValueError(f"its weights file {location!r} is cut short, or belongs to another model")
    if length >= room:
        raise ValueError(f"with its weights in {location!r} it holds 2 GiB or more, which is too large")
    with source.open("rb") as file:
        file.seek(offset)
        tensor.raw_data = file.read(length)
    tensor.data_location = TensorProto.DEFAULT
    del tensor.external_data[:]
    return length


def _type(code: int, holder: str) -> torch.dtype:
    if code not in _TYPES:
        raise ValueError(f"{holder} has the type {TensorProto.DataType.Name(code)}. Export in float32 or float64")
    return _TYPES[code]


def _tensor(tensor: TensorProto) -> Tensor:
    dtype = torch.int64 if tensor.data_type in LIMITS else _type(tensor.data_type, f"the tensor {tensor.name!r}")
    values = np.array(numpy_helper.to_array(tensor), dtype=torch.empty(0, dtype=dtype).numpy().dtype)
    if np.isnan(values).any():
        raise ValueError(f"the tensor {tensor.name!r} holds NaN. Training has probably diverged")
    return torch.from_numpy(values)


def _attribute(attribute: AttributeProto, node: onnx.NodeProto) -> Any:
    value = onnx.helper.get_attribute_value(attribute)
    if attribute.type == AttributeProto.TENSOR:
        if node.op_type != "Constant":
            _type(value.data_type, f"the attribute {attribute.name!r} of {node.op_type!r}")
        return _tensor(value)
    if (node.op_type, attribute.name) == ("Cast", "to"):
        return _type(value, f"the result of 'Cast' (node {node.name!r})")
    if attribute.type == AttributeProto.STRINGS:
        return [text.decode() for text in value]
    return value.decode() if isinstance(value, bytes) else value


def _constant(attributes: dict[str, Any]) -> Tensor:
    if len(attributes) != 1 or not attributes.keys() <= {"value", *_LITERALS}:
        raise ValueError(f"the operator 'Constant' is not supported with the attributes {sorted(attributes)}")
    ((name, value),) = attributes.items()
    return value if name == "value" else torch.tensor(value, dtype=_LITERALS[name])


def _shape(value: onnx.ValueInfoProto) -> Shape:
    described = value.type.tensor_type
    if described.elem_type not in _FLOATS:
        kind = TensorProto.DataType.Name(described.elem_type)
        raise ValueError(f"the input {value.name!r} has the type {kind}. Export in float32 or float64")
    return tuple(axis.dim_value if axis.dim_value > 0 else None for axis in described.shape.dim)
