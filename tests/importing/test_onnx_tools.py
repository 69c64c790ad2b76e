"""Graphs in the style of MATLAB, scikit-learn and Keras, against onnx's reference evaluator or a formula."""

import numpy as np
import onnx
import pytest
import torch
from onnx.reference import ReferenceEvaluator
from torch import nn

from torch_sa import load_onnx
from torch_sa._trace.tracer import trace

POINTS = np.random.default_rng(0).normal(size=(5, 4)).astype(np.float32)


def weights(*shape):
    return np.random.default_rng(shape).normal(size=shape).astype(np.float32)


def model_of(body, opset, shape="N, 4", outputs="float[N, M] y", **stored):
    """Early files list their weights among the inputs."""
    imports = f'"" : {opset}, "ai.onnx.ml" : 1' if opset else '"ai.onnx.ml" : 1'
    header = f"<ir_version: {3 if 0 < opset < 9 else 9}, opset_import: [{imports}]>"
    model = onnx.parser.parse_model(f"{header} g (float[{shape}] x) => ({outputs}) {{ {body} }}")
    for name, values in stored.items():
        tensor = onnx.numpy_helper.from_array(np.asarray(values), name)
        model.graph.initializer.append(tensor)
        model.graph.input.append(onnx.helper.make_tensor_value_info(name, tensor.data_type, tensor.dims))
    return model


def loaded(model, folder):
    onnx.save(model, folder / "m.onnx")
    return load_onnx(folder / "m.onnx")


def assert_computes(model, expected, folder):
    module, expected = loaded(model, folder), np.reshape(expected, (len(POINTS), -1))
    np.testing.assert_allclose(module(torch.from_numpy(POINTS)), expected, atol=1e-5, rtol=1e-5)
    np.testing.assert_allclose(trace(module, [4]).graph(POINTS), expected, atol=1e-5, rtol=1e-5)


def reference(model, shape=(-1, 4)):
    return ReferenceEvaluator(model).run(None, {"x": POINTS.reshape(shape)})[0]


def test_matlabs_image_input_goes_straight_into_gemm(tmp_path):
    body = "s = Sub<broadcast = 1>(x, mean)  g = Gemm<broadcast = 1, transB = 1>(s, w, b)  y = Relu(g)"
    mean, w, b = weights(1, 1, 1, 4), weights(3, 4), weights(3)
    model = model_of(body, 6, "1, 1, 1, 4", mean=mean, w=w, b=b)
    assert_computes(model, np.maximum((POINTS - mean.ravel()) @ w.T + b, 0), tmp_path)


@pytest.mark.parametrize("batch", ["1", "N"])
def test_matlabs_dense_layers_are_convolutions(batch, tmp_path):
    body = "a = Conv<kernel_shape = [1, 4], pads = [0, 0, 0, 0]>(x, w, b)  t = Tanh(a)  c = Conv(t, v)  y = Flatten(c)"
    model = model_of(body, 8, f"{batch}, 1, 1, 4", w=weights(3, 1, 1, 4), b=weights(3), v=weights(2, 3, 1, 1))
    assert_computes(model, reference(model, (-1, 1, 1, 4)), tmp_path)


GRID, PAIR = POINTS.reshape(-1, 2, 2), weights(2)


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("y = Add<broadcast = 1, axis = 1>(x, p)", GRID + PAIR[:, None]),
        ("y = Div<broadcast = 1, axis = 2>(x, p)", GRID / PAIR),
        ("y = Mul<broadcast = 1>(x, p)", GRID * PAIR),
        ("y = PRelu(x, p)", np.where(GRID > 0, GRID, GRID * PAIR[:, None])),
        ("y = Clip<min = -0.5>(x)", np.maximum(GRID, -0.5)),
        ("y = Dropout<is_test = 1, ratio = 0.5>(x)", GRID),
        (
            "y = Pad<pads = [0, 1, 0, 0, 0, 0], value = 2.0>(x)",
            np.pad(GRID, [(0, 0), (1, 0), (0, 0)], constant_values=2),
        ),
        (
            "v = Abs(p)  y = BatchNormalization<is_test = 1, spatial = 1, epsilon = 0.0>(x, p, p, p, v)",
            ((GRID.mT - PAIR) / np.sqrt(abs(PAIR)) * PAIR + PAIR).mT,
        ),
    ],
)
def test_opset_6(body, expected, tmp_path):
    assert_computes(model_of(body, 6, "N, 2, 2", p=PAIR), expected, tmp_path)


@pytest.mark.parametrize(("opset", "axes"), [(11, (1, 2)), (13, 1)])
def test_softmax_took_all_later_axes_before_opset_13(opset, axes, tmp_path):
    expected = np.exp(GRID) / np.exp(GRID).sum(axes, keepdims=True)
    assert_computes(model_of("y = Softmax<axis = 1>(x)", opset, "N, 2, 2"), expected, tmp_path)


@pytest.mark.parametrize(
    "body",
    [
        'y = Conv<auto_pad = "SAME_UPPER">(x, w)',
        'y = Conv<auto_pad = "SAME_LOWER">(x, w)',
        "y = Conv<pads = [2, 1], strides = [2], dilations = [2]>(x, w)",
        "p = Concat<axis = 1>(x, x)  y = Conv<group = 2>(p, w)",
        "y = MaxPool<kernel_shape = [2], pads = [1, 0], strides = [2]>(x)",
        "y = AveragePool<kernel_shape = [3], pads = [1, 1]>(x)",
        "y = AveragePool<kernel_shape = [3], pads = [1, 1], count_include_pad = 1>(x)",
        "y = GlobalAveragePool(x)",
        "y = Pad(x, pads)",
        *(f'y = Pad<mode = "{mode}">(x, pads)' for mode in ("edge", "reflect", "wrap")),
    ],
)
def test_windows_and_padding(body, tmp_path):
    model = model_of(body, 19, "N, 1, 4", w=weights(2, 1, 2), pads=[0, 0, 2, 0, 0, 1])
    assert_computes(model, reference(model, (-1, 1, 4)), tmp_path)


SUPPORTS = "n_supports = 2, support_vectors = [1., 0., 3., -1., 0., 2., 1., 2.], coefficients = [1., -2.], rho = [0.5]"


@pytest.mark.parametrize(
    "body",
    [
        "Scaler<offset = [1., 2., 3., 4.], scale = [0.5]>(x)",
        "LinearRegressor<coefficients = [1., 2., 3., 4., 5., 6., 7., 8.], intercepts = [1., -1.], targets = 2>(x)",
        'Normalizer<norm = "L2">(x)',
        "ArrayFeatureExtractor(x, columns)",
        "FeatureVectorizer<inputdimensions = [4, 4]>(x, x)",
        "SVMRegressor<coefficients = [1., 2., 3., 4.], rho = [0.5]>(x)",
        *(
            f'SVMRegressor<kernel_type = "{kind}", kernel_params = [0.25, 1., 2.], {SUPPORTS}>(x)'
            for kind in ("LINEAR", "POLY", "RBF", "SIGMOID")
        ),
    ],
)
def test_scikit_learns_operators(body, tmp_path):
    model = model_of(f"y = ai.onnx.ml.{body}", 0, columns=[3, 0])
    assert_computes(model, reference(model), tmp_path)


def test_several_outputs_flattened_into_a_column(tmp_path):
    model = model_of("a = MatMul(x, w)  y = Reshape(a, column)", 21, w=weights(4, 3), column=[-1, 1])
    assert_computes(model, POINTS @ weights(4, 3), tmp_path)


LSTM = {"w": weights(1, 12, 2), "r": weights(1, 12, 3), "b": weights(1, 24)}
GRU = {"w": weights(1, 9, 2), "r": weights(1, 9, 3), "b": weights(1, 18)}


def recurrent(node, stored):
    return model_of(f"t = Transpose<perm = [1, 0, 2]>(x)  all, y = {node}", 14, "N, 2, 2", **stored)


@pytest.mark.parametrize(
    ("operator", "stored", "options", "inputs"),
    [
        ("LSTM", LSTM, 'activations = ["Sigmoid", "Tanh", "Tanh"], direction = "forward", input_forget = 0', "t, w, r"),
        ("LSTM", LSTM | {"p": weights(1, 9)}, 'activations = ["sigmoid", "tanh", "tanh"]', "t, w, r, b, , , , p"),
        ("GRU", GRU, 'activations = ["Sigmoid", "Tanh"]', "t, w, r, b"),
    ],
)
def test_default_activations_may_be_spelt_out(operator, stored, options, inputs, tmp_path):
    expected = reference(recurrent(f"{operator}<hidden_size = 3>({inputs})", stored), (-1, 2, 2))
    assert_computes(recurrent(f"{operator}<hidden_size = 3, {options}>({inputs})", stored), expected, tmp_path)


def test_keras_gates_with_hard_sigmoid_and_puts_the_batch_first(tmp_path):
    options = 'activations = ["HardSigmoid", "Relu"], activation_alpha = [0.25], activation_beta = [0.5], layout = 1'
    model = model_of(
        f"all, y = GRU<hidden_size = 3, {options}>(x, w, r)", 14, "N, 1, 4", **GRU | {"w": weights(1, 9, 4)}
    )
    update, _, candidate = np.split(POINTS @ weights(1, 9, 4)[0].T, 3, -1)
    assert_computes(model, (1 - np.clip(update / 4 + 0.5, 0, 1)) * np.maximum(candidate, 0), tmp_path)


def test_both_directions(tmp_path):
    layer = nn.RNN(2, 3, bias=False, bidirectional=True, batch_first=True).requires_grad_(False)
    w, r = (np.stack([p[part] for p in layer.all_weights]) for part in (0, 1))
    body = 'y = RNN<hidden_size = 3, direction = "bidirectional", layout = 1>(x, w, r)'
    assert_computes(model_of(body, 14, "N, 2, 2", w=w, r=r), layer(torch.from_numpy(GRID))[0].numpy(), tmp_path)


SMOOTH = [
    *(f"y = {name}(x)" for name in ("Atan", "Asinh", "Cosh", "Sinh", "Erf", "Elu", "Selu", "Celu", "Gelu", "Mish")),
    *(f"y = {name}(x)" for name in ("Softsign", "Softmax", "LogSoftmax", "LpNormalization", "Swish")),
    *(f"t = Tanh(x)  y = {name}(t)" for name in ("Asin", "Acos", "Atanh")),
    'y = Gelu<approximate = "tanh">(x)',
    "y = Elu<alpha = 0.5>(x)",
    "y = LayerNormalization<epsilon = 0.01>(x, row, row)",
    "y = RMSNormalization(x, row)",
    "y = ReduceSumSquare(x, last)",
    "y = ReduceLogSumExp(x, last)",
    "y = Mean(x, row)",
    "y = CumSum<exclusive = 1, reverse = 1>(x, one)",
    "t = Transpose(x)  a = Gather(t, last)  s = ScatterND(t, first, a)  y = Transpose(s)",
]
SWITCHING = [
    *(f"y = {name}(x)" for name in ("Sign", "Round", "Floor", "Ceil", "ThresholdedRelu", "Shrink", "Hardmax")),
    *(f"c = {name}(x, row)  y = Where(c, x, row)" for name in ("Greater", "Less", "GreaterOrEqual", "LessOrEqual")),
    *(f"a = Less(x, row)  n = Neg(x)  b = Less(n, x)  c = {op}(a, b)  y = Cast<to = 1>(c)" for op in ("And", "Or")),
    "y = Mod<fmod = 1>(x, row)",
    "n = Cast<to = 7>(x)  y = Cast<to = 1>(n)",
    "a = ArgMax<axis = 1>(x)  y = Gather(row, a)",
    "a = ArgMin<axis = 1, select_last_index = 1>(x)  y = Cast<to = 1>(a)",
    "a = ArgMax<axis = 1>(x)  y = GatherElements<axis = 1>(x, a)",
]


@pytest.mark.parametrize("body", SMOOTH + SWITCHING)
def test_further_operators(body, tmp_path):
    model = model_of(body, 24, row=weights(4), last=[-1], first=[[0]], one=1)
    assert_computes(model, reference(model), tmp_path)


@pytest.mark.parametrize(
    ("body", "opset", "message"),
    [
        ("y = Dropout(x)", 6, "training_mode"),
        ("y = Relu(x)", 5, "opset 5"),
        ("y = Add<broadcast = 1, axis = 1>(x, x)", 6, "'Add' fails: the shape"),
        ('y = ai.onnx.ml.LinearRegressor<coefficients = [1.], post_transform = "PROBIT">(x)', 13, "'PROBIT'"),
        ("y = ai.onnx.ml.TreeEnsembleRegressor(x)", 13, "'TreeEnsembleRegressor' is not supported"),
        ("t = Transpose(x)  y = Reshape(t, column)", 13, "one row for each row"),
    ],
)
def test_refusals_name_the_cause(body, opset, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        loaded(model_of(body, opset, column=[-1, 1]), tmp_path)
