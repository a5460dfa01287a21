"""The TensorRT back end. It has run only against the tests' fake GPU: see docs/gpu.md."""
