"""The operators of the domain ai.onnx.ml, in which scikit-learn's regressors and preprocessing are written."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_sa._onnx.program import Operator

DOMAIN = "ai.onnx.ml"

Numbers = Sequence[float]


def _stored(numbers: Numbers, like: Tensor) -> Tensor:
    return torch.tensor(numbers, dtype=torch.float64, device=like.device)


def _rows(x: Tensor) -> Tensor:
    return x.reshape(-1, x.shape[-1]).double()


def _require_no_transform(post_transform: str) -> None:
    if post_transform != "NONE":
        raise ValueError(f"'post_transform' is {post_transform!r}, and only 'NONE' is supported")


def _scaler(x: Tensor, offset: Numbers = (0.0,), scale: Numbers = (1.0,)) -> Tensor:
    return (x - _stored(offset, x)) * _stored(scale, x)


def _normalizer(x: Tensor, norm: str = "MAX") -> Tensor:
    if norm not in ("L1", "L2"):  # runtimes disagree on whether MAX means the largest entry or the largest size
        raise ValueError(f"'norm' is {norm!r}, and only 'L1' and 'L2' are supported")
    return x / torch.linalg.vector_norm(x, int(norm[1]), -1, keepdim=True)


def _imputer(x: Tensor, imputed_value_floats: Numbers, replaced_value_float: float = 0.0) -> Tensor:
    if math.isnan(replaced_value_float):  # a measurement is never NaN
        return x
    return torch.where(x == replaced_value_float, _stored(imputed_value_floats, x), x)


def _feature_vectorizer(*parts: Tensor, inputdimensions: Sequence[int]) -> Tensor:
    rows = [part.reshape(len(part), -1).double() for part in parts]
    return torch.cat([F.pad(row, (0, size - row.shape[1])) for row, size in zip(rows, inputdimensions, strict=True)], 1)


def _linear_regressor(
    x: Tensor, coefficients: Numbers, intercepts: Numbers = (0.0,), post_transform: str = "NONE", targets: int = 1
) -> Tensor:
    _require_no_transform(post_transform)
    return F.linear(_rows(x), _stored(coefficients, x).reshape(targets, -1), _stored(intercepts, x).expand(targets))


def _svm_regressor(
    x: Tensor,
    coefficients: Numbers,
    rho: Numbers,
    kernel_params: Numbers = (0.0, 0.0, 0.0),
    kernel_type: str = "LINEAR",
    n_supports: int = 0,
    one_class: int = 0,
    post_transform: str = "NONE",
    support_vectors: Numbers = (),
) -> Tensor:
    _require_no_transform(post_transform)
    if one_class:
        raise ValueError("'one_class' is not supported")
    features = _rows(x)
    if n_supports:
        features = _kernel(features, _stored(support_vectors, x).reshape(n_supports, -1), kernel_type, *kernel_params)
    return F.linear(features, _stored(coefficients, x)[None], _stored(rho, x))


def _kernel(rows: Tensor, supports: Tensor, kind: str, gamma: float, offset: float, degree: float) -> Tensor:
    match kind:
        case "LINEAR":
            return rows @ supports.T
        case "POLY":
            return (gamma * (rows @ supports.T) + offset) ** degree
        case "RBF":
            return torch.exp(-gamma * (rows[:, None] - supports).square().sum(-1))
        case "SIGMOID":
            return torch.tanh(gamma * (rows @ supports.T) + offset)
    raise ValueError(f"'kernel_type' is {kind!r}, which has no meaning")


_OPERATORS: dict[str, Operator] = {
    "ArrayFeatureExtractor": lambda x, indices: torch.atleast_2d(x[..., indices.flatten()]),
    "Binarizer": lambda x, threshold=0.0: (x > threshold).to(x.dtype),
    "FeatureVectorizer": _feature_vectorizer,
    "Imputer": _imputer,
    "LinearRegressor": _linear_regressor,
    "Normalizer": _normalizer,
    "SVMRegressor": _svm_regressor,
    "Scaler": _scaler,
}
ML = {f"{DOMAIN}.{name}": operator for name, operator in _OPERATORS.items()}
