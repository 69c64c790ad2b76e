"""From an ONNX file to a module of ordinary torch operations, which the tracer reads like any other."""
