"""Reading an ONNX file and its external weights. Only this module imports onnx."""

from __future__ import annotations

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

# An operator's meaning may change from one set to the next, so a later set needs a look at its changes first.
_OPSETS = range(6, 29)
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


def read_program(path: Path) -> Program:
    """The file's graph. Raises ValueError, with a message that does not name the file, if it has none to offer."""
    model = _parse(path)
    graph, opset = model.graph, _opset(model)
    if graph.sparse_initializer:
        raise ValueError("sparse weights are not supported")
    for node in graph.node:
        _require_plain(node, model)
    room = _LARGEST_FILE - path.stat().st_size
    for tensor in (*graph.initializer, *(attribute.t for node in graph.node for attribute in node.attribute)):
        if tensor.data_location == TensorProto.EXTERNAL:
            room -= _fetch(tensor, path.parent, room)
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
    inputs = {value.name: _shape(value) for value in graph.input if value.name not in constants}
    return Program(inputs, tuple(value.name for value in graph.output), constants, tuple(steps))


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
    if (version := versions.pop()) not in _OPSETS:
        raise ValueError(f"it uses opset {version}. Export with an opset from {_OPSETS[0]} to {_OPSETS[-1]}")
    return version


def _require_plain(node: onnx.NodeProto, model: onnx.ModelProto) -> None:
    """Refuse what could hide tensors or a meaning of its own: other domains, local functions and subgraphs."""
    domains = (*_DOMAINS, ml.DOMAIN)
    is_local = any(function.name == node.op_type and function.domain in domains for function in model.functions)
    if node.domain not in domains or is_local:
        raise ValueError(f"the operator {node.op_type!r} of the domain {node.domain!r} is not a standard one")
    for attribute in node.attribute:
        if attribute.HasField("g") or attribute.HasField("sparse_tensor") or attribute.graphs or attribute.tensors:
            raise ValueError(f"the operator {node.op_type!r}, with its attribute {attribute.name!r}, is not supported")


def _fetch(tensor: TensorProto, folder: Path, room: int) -> int:
    """Move in a tensor's bytes, and count them. Their file must lie in the model's folder once links are followed."""
    fields = {entry.key: entry.value for entry in tensor.external_data}
    location = fields.get("location", "")
    source = (folder / location).resolve()
    if not source.is_relative_to(folder.resolve()):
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
    dtype = _type(tensor.data_type, f"the tensor {tensor.name!r}")
    values = np.array(numpy_helper.to_array(tensor), dtype=torch.empty(0, dtype=dtype).numpy().dtype)
    if np.isnan(values).any():
        raise ValueError(f"the tensor {tensor.name!r} holds NaN. Training has probably diverged")
    return torch.from_numpy(values)


def _attribute(attribute: AttributeProto, node: onnx.NodeProto) -> Any:
    value = onnx.helper.get_attribute_value(attribute)
    if attribute.type == AttributeProto.TENSOR:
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
