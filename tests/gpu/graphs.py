"""What TensorRT accepts of ONNX, and what it would compute."""

import onnx
import onnxruntime
from onnx import TensorProto, helper

# Those that both 10.1 and 11.1 support, by onnx-tensorrt's docs/operators.md, and rtesi might use.
SUPPORTED = set(
    """Abs Add BatchNormalization Cast Clip Concat Constant Conv ConvTranspose Div Elu Equal Exp
    Expand Flatten Gather GatherElements GatherND Gemm Greater Identity LayerNormalization LeakyRelu
    Less Log LogSoftmax LSTM MatMul Max Min Mul Neg Pad Pow Reciprocal ReduceMax ReduceMean
    ReduceMin ReduceSum Relu Reshape Sigmoid Slice Softmax Softplus Split Sqrt Squeeze Sub Tanh
    Transpose Unsqueeze Where""".split()
)
_OPSETS = range(9, 21)


def unsupported(model):
    """Every reason why TensorRT 10 or 11 would refuse it, or rtesi could not bind it."""
    onnx.checker.check_model(model, full_check=True)  # a strongly typed network needs true types
    constants = {tensor.name for tensor in model.graph.initializer}
    reasons = [
        f"opset {opset.version}"
        for opset in model.opset_import
        if not opset.domain and opset.version not in _OPSETS
    ]
    for port in (*model.graph.input, *model.graph.output):
        tensor = port.type.tensor_type
        if tensor.elem_type != TensorProto.FLOAT or not all(d.dim_value for d in tensor.shape.dim):
            reasons.append(f"{port.name} is not float32 of a fixed shape")
    for node in model.graph.node:
        kind, settings = node.op_type, {a.name: a.i for a in node.attribute}
        has_axes = kind.startswith("Reduce") or kind in ("Squeeze", "Unsqueeze")
        if (
            node.domain
            or kind not in SUPPORTED
            or (has_axes and not constants.issuperset(node.input[1:]))
            or (kind == "LSTM" and (settings.get("layout") or settings.get("input_forget")))
            or (kind == "LayerNormalization" and any(node.output[1:]))
        ):
            reasons.append(f"no such {kind}")
    return reasons


def rounding_session(model):
    """Left alone, ONNX Runtime's CPU passes half-precision values on in float32, unrounded."""
    nodes = []
    for node in model.graph.node:
        nodes.append(node)
        if (name := node.output[0]).endswith(".half"):
            node.output[0] = f"{name}.unrounded"
            # It has this operator in half precision, so it must round for it.
            nodes.append(helper.make_node("Concat", node.output, [name], axis=0))
    graph = model.graph
    graph.CopyFrom(helper.make_graph(nodes, "g", graph.input, graph.output, graph.initializer))
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    return onnxruntime.InferenceSession(model.SerializeToString(), options)
