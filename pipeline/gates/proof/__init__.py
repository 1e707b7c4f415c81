"""Certificates: from an ONNX file and its model to a proof, a refutation or neither."""
