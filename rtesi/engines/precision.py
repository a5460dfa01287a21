"""Half precision, which TensorRT takes from a graph's own types."""

from importlib.util import find_spec

import numpy as np

from rtesi.engines.gpu.device import INSTALL, GpuError

# These do nearly all the work. In fp16, squares, powers and softmaxes would overflow or blur.
_IN_HALF = ("Conv", "ConvTranspose", "Gemm", "MatMul")
_FEW_VALUES = 4  # a constant that repeats so few is a fixed sum, and no learned weight


def typed_graph(graph: bytes, precision: str) -> bytes:
    """Return the ONNX graph in `precision`. fp16 affects only weights and products with them."""
    if precision == "fp32":
        return graph
    if not find_spec("onnx"):
        raise GpuError("fp16 needs the package onnx.", INSTALL)
    return _halved(graph)


def _halved(graph: bytes) -> bytes:
    """Cast the weights to float16, with casts around each operator that uses them."""
    # ONNX Runtime's own converter also rounds what passes between the float32 operators.
    from onnx import TensorProto, helper, load_from_string, numpy_helper

    model = load_from_string(graph)
    weights = {tensor.name: tensor for tensor in model.graph.initializer}
    nodes, halved = [], set()
    for node in model.graph.node:
        if node.op_type == "Transpose" and node.input[0] in weights:  # as torch exports a Linear
            axes = next((each.ints for each in node.attribute), None)
            turned = numpy_helper.to_array(weights[node.input[0]]).transpose(axes and tuple(axes))
            weights[node.output[0]] = numpy_helper.from_array(turned, node.output[0])
            continue
        # Products of two activations stay float32: they decide near ties, which rounding upsets.
        # So do fixed sums, whose energies would overflow and whose determinants would cancel.
        constants = (numpy_helper.to_array(weights[n]) for n in node.input[:2] if n in weights)
        is_learned = (len(np.unique(each)) > min(_FEW_VALUES, each.size / 2) for each in constants)
        if node.op_type not in _IN_HALF or not any(is_learned):
            nodes.append(node)
            continue
        for place, name in enumerate(node.input):
            half = node.input[place] = name and f"{name}.half"
            if name in weights:
                values = numpy_helper.to_array(weights[name]).astype(np.float16)
                weights[half] = numpy_helper.from_array(values, half)
            elif name and name not in halved:
                nodes.append(helper.make_node("Cast", [name], [half], to=TensorProto.FLOAT16))
                halved.add(name)
        output, node.output[0] = node.output[0], f"{node.output[0]}.half"
        nodes += [node, helper.make_node("Cast", node.output, [output], to=TensorProto.FLOAT)]
        halved.add(output)
    used = {name for node in nodes for name in node.input}
    kept = [tensor for name, tensor in weights.items() if name in used]
    ports = model.graph.input, model.graph.output
    model.graph.CopyFrom(helper.make_graph(nodes, model.graph.name, *ports, kept))
    return bytes(model.SerializeToString())
