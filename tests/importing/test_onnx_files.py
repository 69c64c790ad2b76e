"""Graphs written by hand: options that PyTorch never exports, near misses of our patterns, and bad files."""

import subprocess
import sys

import numpy as np
import onnx
import pytest
import torch
from onnx.external_data_helper import set_external_data
from onnx.reference import ReferenceEvaluator

from torch_sa import load_onnx
from torch_sa._onnx import reading
from torch_sa._trace.tracer import trace

STORED = {
    "one": np.float64(1),
    "two": np.float64(2),
    "half": np.float64(0.5),
    "minus": np.float64(-1.5),
    "row": np.array([0.25, -2.0]),
    "w": np.array([[0.1, 0.2], [-0.3, 0.7]]),
    "last": np.array([-1]),
    "first": np.array([0]),
    "far": np.array([-99]),
    "sequence": np.array([1, -1, 2]),
    "gates": np.linspace(-1, 1, 12).reshape(1, 6, 2),
}


def model_of(body, inputs="double[N, 2] x", outputs="double[N, 2] y", opset=18):
    header = f'<ir_version: 9, opset_import: ["" : {opset}, "mine" : 1]>'
    model = onnx.parser.parse_model(f"{header} g ({inputs}) => ({outputs}) {{ {body} }}")
    model.graph.initializer.extend(onnx.numpy_helper.from_array(np.asarray(v), k) for k, v in STORED.items())
    return model


def loaded(model, folder, **options):
    (folder / "m.onnx").write_bytes(model.SerializeToString())
    return load_onnx(folder / "m.onnx", **options)


@pytest.mark.parametrize(
    "body",
    [
        "y = Gemm<alpha = 0.3, beta = -2.0, transB = 1>(x, w, row)",
        "t = Transpose(x)  y = Gemm<alpha = 0.3, transA = 1>(t, w)",
        "y = LeakyRelu(x)",
        "y = HardSigmoid(x)",
        "y = PRelu(x, row)",
        "y = Clip(x, , half)",
        "y = Clip(x, two, half)",
        "a = Max(x, row)  y = Min(a, half)",
        "y = Slice(x, last, far, last, last)",
        "y = Gather<axis = -1>(x, last)",
        "y = ReduceProd(x, last)",
        "y = ReduceSum<noop_with_empty_axes = 1>(x)",
        "y = ReduceL1(x, last)",
        "y = Sum(x, row, one)",
        'y = Einsum<equation = "bi,ji->bj">(x, w)',
        "s = Reshape(x, sequence)  a, h = GRU<hidden_size = 2>(s, gates, gates, , , s)  y = Squeeze(h, first)",
        # Each differs in one place from one of our activations.
        "c = Greater(x, two)  s = Softplus(x)  y = Where(c, row, s)",
        "a = Mul(x, x)  b = Add(a, two)  c = Sqrt(b)  y = Div(x, c)",
        "z = Mul(x, minus)  a = Mul(z, z)  b = Add(one, a)  c = Sqrt(b)  y = Div(z, c)",
        "z = Mul(x, row)  a = Mul(z, z)  b = Add(one, a)  c = Sqrt(b)  y = Div(z, c)",
        "z = Mul(x, two)  a = Mul(z, z)  b = Add(a, one)  c = Sqrt(b)  y = Div(x, c)",
        "z = Mul(x, two)  a = Mul(z, x)  b = Add(a, one)  c = Sqrt(b)  y = Div(z, c)",
        "z = Mul(x, two)  a = Mul(z, z)  b = Add(a, half)  c = Sqrt(b)  y = Add(z, c)",
        "z = Mul(x, half) a = Mul(z, z) b = Add(a, one) c = Sqrt(b) d = Div(z, c) e = Mul(d, half) y = Add(e, one)",
    ],
)
def test_agrees_with_the_reference_evaluator(body, tmp_path):
    model, points = model_of(body), 3 * np.random.default_rng(0).normal(size=(9, 2))
    (expected,) = ReferenceEvaluator(model).run(None, {"x": points})
    np.testing.assert_allclose(loaded(model, tmp_path)(torch.from_numpy(points)), expected, atol=1e-13)


@pytest.mark.parametrize(
    ("body", "options", "message"),
    [
        ("a = Det(x)  y = NonZero(a)", {}, "operator 'Det' is not supported, nor 'NonZero'"),
        ("y = mine.Relu(x)", {}, "'Relu' of the domain 'mine'"),
        ("y = Relu<slope = 2.0>(x)", {}, "slope"),
        (
            "s = Reshape(x, sequence)  y = GRU<clip = 1.0>(s, gates, gates)",
            {},
            "attribute 'clip' of the operator 'GRU'",
        ),
        ('s = Reshape(x, sequence)  y = GRU<direction = "sideways">(s, gates, gates)', {}, "'direction' is 'side"),
        ("n = Cast<to = 10>(x)  y = Cast<to = 11>(n)", {}, "FLOAT16"),
        ("y, a, b = BatchNormalization<training_mode = 1>(x, row, row, row, row)", {}, "training_mode"),
        ("y, a, b, c, d = BatchNormalization(x, row, row, row, row)", {"opset": 9}, "with 5 outputs"),
        ("y = Relu(x)", {"opset": 99}, "opset 99"),
        ("y = Relu(x)", {"inputs": "int64[N, 2] x"}, "'x' has the type INT64"),
        ("y = Relu(x)", {"inputs": "double[N, T, 2] x"}, "Only the batch axis"),
        ("y = Relu(x)", {"inputs": "double[N, 2] x, double[N, 2] h"}, r"inputs \['x', 'h'\] and the outputs \['y'\]"),
        ("y = Relu(x)  v = Relu(x)", {"outputs": "double[N, 2] y, double[N, 2] v"}, "one input to one output"),
        (
            "y = Relu(x)  v = Relu(x)",
            {"inputs": "double[N, 2] x, double[N, 3] h", "outputs": "double[N, 2] y, double[N, 2] v"},
            "read as a state",
        ),
        ("y = ReduceL1<noop_with_empty_axes = 1>(x)", {}, "noop_with_empty_axes"),
        ("q = QuantizeLinear(x, half)  s = Add(q, q)  y = DequantizeLinear(s, half)", {}, "'Add'.* 8 or 16 bits"),
        ("y = ReduceSum(x)", {}, "one row for each row"),
        ("y = MatMul(w, x)", {}, "'MatMul' fails"),
    ],
)
def test_refusals_name_the_cause(body, options, message, tmp_path):
    with pytest.raises(ValueError, match=rf"cannot load .*m\.onnx: .*{message}"):
        loaded(model_of(body, **options), tmp_path)


@pytest.mark.parametrize("content", [b"", b"PK\x03\x04 a checkpoint", model_of("y = Relu(x)").SerializeToString()[:60]])
def test_other_files_are_refused(content, tmp_path):
    (tmp_path / "m.onnx").write_bytes(content)
    with pytest.raises(ValueError, match="not an ONNX model"):
        load_onnx(tmp_path / "m.onnx")


@pytest.mark.parametrize(
    ("location", "message"),
    [
        ("../weights", "outside the model's folder"),
        ("{outside}", "outside the model's folder"),
        ("link", "outside the model's folder"),
        ("absent", "missing"),
        ("short", "cut short"),
    ],
)
def test_external_weights_must_be_whole_and_in_the_folder(location, message, tmp_path):
    model, folder, outside = model_of("y = MatMul(x, w)"), tmp_path / "model", tmp_path / "weights"
    (weight,) = (tensor for tensor in model.graph.initializer if tensor.name == "w")
    folder.mkdir()
    outside.write_bytes(weight.raw_data)
    (folder / "short").write_bytes(weight.raw_data[:-1])
    (folder / "link").symlink_to(outside)
    set_external_data(weight, location.format(outside=outside), 0, len(weight.raw_data))
    weight.ClearField("raw_data")
    with pytest.raises(ValueError, match=message):
        loaded(model, folder)


def test_a_model_and_its_weights_may_be_links_into_one_store(tmp_path):
    model, store, snapshot = model_of("y = MatMul(x, w)"), tmp_path / "blobs", tmp_path / "snapshot"
    (weight,) = (tensor for tensor in model.graph.initializer if tensor.name == "w")
    store.mkdir()
    snapshot.mkdir()
    (store / "b").write_bytes(weight.raw_data)
    set_external_data(weight, "m.data", 0, len(weight.raw_data))
    weight.ClearField("raw_data")
    (store / "a").write_bytes(model.SerializeToString())
    (snapshot / "m.onnx").symlink_to("../blobs/a")
    (snapshot / "m.data").symlink_to("../blobs/b")
    np.testing.assert_array_equal(load_onnx(snapshot / "m.onnx")(torch.eye(2).double()), STORED["w"])


def test_the_installed_default_opset_opens(tmp_path):
    module = loaded(model_of("y = Relu(x)", opset=onnx.defs.onnx_opset_version()), tmp_path)
    assert module(torch.tensor([-1.0, 2.0])).tolist() == [0, 2]


def test_a_later_opset_opens_unless_an_operator_has_changed(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "_OPSETS", range(6, 13))
    assert loaded(model_of("y = Tanh(x)"), tmp_path).n_outputs == 2
    with pytest.raises(ValueError, match="'Softmax' has changed by opset 18"):
        loaded(model_of("y = Softmax(x)"), tmp_path)


@pytest.mark.skipif(onnx.defs.onnx_opset_version() < 29, reason="onnx does not know opset 29")
def test_gemm_keeps_leading_axes_from_opset_29(tmp_path):
    body = "a = Gemm<alpha = 0.5, transA = 1>(x, w, row)  b = Expm1(a)  y = Log1p(b)"
    module, x = loaded(model_of(body, "double[N, 2, 3] x", "double[N, 3, 2] y", 29), tmp_path), torch.randn(4, 2, 3)
    expected = 0.5 * x.mT.double().numpy() @ STORED["w"] + STORED["row"]
    np.testing.assert_allclose(module(x.flatten(1).double()), expected.reshape(4, 6))


def test_only_what_the_named_output_needs_is_read(tmp_path):
    body = """mean = MatMul(x, w)  noise = RandomNormalLike(mean)  sampled = Add(mean, noise)
        value = mine.Critic(hidden, absent)"""
    outputs = "double[N, 2] sampled, double[N, 2] mean, double[N, 1] value"
    model = model_of(body, "int64[N, 1] hidden, double[N, 2] x", outputs)
    model.graph.initializer.append(onnx.numpy_helper.from_array(np.zeros(2, np.float16), "absent"))
    set_external_data(model.graph.initializer[-1], "missing.data")
    np.testing.assert_array_equal(loaded(model, tmp_path, output="mean")(torch.eye(2).double()), STORED["w"])
    for output, message in [
        (None, "output=NAME"),
        ("action", r"no output 'action'. Its outputs are \['sampled', 'mean', 'value'\]"),
        ("sampled", "'RandomNormalLike' is not supported"),
    ]:
        with pytest.raises(ValueError, match=message):
            loaded(model, tmp_path, output=output)
    for output in 1, [], [0]:
        with pytest.raises(TypeError, match="output must be"):
            loaded(model, tmp_path, output=output)


def test_named_outputs_with_a_state(tmp_path):
    outputs = "double[N, 2] following, double[N, 2] value, double[N, 2] y"
    model = model_of("following = Add(x, h)  y = Neg(h)  value = Det(x)", "double[N, 2] x, double[N, 2] h", outputs)
    y, following = loaded(model, tmp_path, output=["y", "following"])(torch.ones(2), torch.full((2,), 3.0))
    assert (y.tolist(), following.tolist()) == ([-3, -3], [4, 4])
    for output in "following", "y":
        with pytest.raises(ValueError, match="NEXT_STATE"):
            loaded(model, tmp_path, output=output)


@pytest.mark.parametrize(
    "body",
    [
        "q = QuantizeLinear(x, step)  y = DequantizeLinear(q, step)",
        "q = QuantizeLinear(x, step, zero)  c = Clip(q, , top)  y = DequantizeLinear(c, step, zero)",
        "q = QuantizeLinear(x, steps, zeros)  y = DequantizeLinear(q, steps, zeros)",
        "m = DequantizeLinear<axis = 0>(whole, steps, zeros)  y = MatMul(x, m)",
    ],
)
def test_quantisers(body, tmp_path):
    model, points = model_of(body, "float[N, 2] x", "float[N, 2] y", 19), 4 * torch.randn(30, 2)
    stored = {"step": np.float32(0.03), "zero": np.uint8(100), "top": np.uint8(127), "steps": np.float32([0.02, 0.5])}
    stored |= {"zeros": np.int8([-3, 7]), "whole": np.int8([[1, -128], [127, 5]])}
    model.graph.initializer.extend(onnx.numpy_helper.from_array(np.asarray(v), k) for k, v in stored.items())
    (expected,) = ReferenceEvaluator(model).run(None, {"x": points.numpy()})
    np.testing.assert_allclose(trace(loaded(model, tmp_path), [2]).graph(points), expected, rtol=1e-5, atol=1e-5)


def test_the_module_takes_any_leading_shape_and_checks_the_last(tmp_path):
    module = loaded(model_of("y = MatMul(x, w)", "double[3, 2] x"), tmp_path)
    for shape in (2,), (0, 2), (4, 5, 2):
        points = torch.randn(shape)
        torch.testing.assert_close(module(points), points @ torch.tensor(STORED["w"]).float())
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 2\), not \(4, 3\)"):
        module(torch.zeros(4, 3))


def test_importing_torch_sa_is_light_and_onnx_is_optional():
    code = """
import sys, torch_sa
print(sorted({"clarabel", "cvxpy", "daqp", "matplotlib", "onnx", "scs", "verify"} & set(sys.modules)))
sys.modules["onnx"] = None
torch_sa.load_onnx("model.onnx")
"""
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert ended.stdout == "[]\n"
    assert ended.stderr.endswith("Run: pip install onnx\n")
