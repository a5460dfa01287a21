"""Install TensorRT's Python bindings over empty libraries, for the tests to compare the fake with.

    python tools/tensorrt_bindings.py FOLDER

It needs Linux on x86-64, and a C compiler. The bindings then import, but can build and run nothing.
"""

import subprocess
import sys
from pathlib import Path

VERSIONS = ("10.16.1.11", "11.4.0.106")
LIBRARIES = ("nvinfer", "nvinfer_plugin", "nvonnxparser")
ENTRY_POINTS = """
    createInferBuilder_INTERNAL createInferRefitter_INTERNAL createInferRuntime_INTERNAL
    createNvOnnxParser_INTERNAL createNvOnnxParserRefitter_INTERNAL getBuilderPluginRegistry
    getNvOnnxParserVersion getPluginRegistry initLibNvInferPlugins"""


def main() -> None:
    source = "".join(f"void *{name}(void) {{ return 0; }}\n" for name in ENTRY_POINTS.split())
    pip = [sys.executable, "-m", "pip", "install", "-q", "--disable-pip-version-check", "--no-deps"]
    for version in VERSIONS:
        major = version.partition(".")[0]
        folder = Path(sys.argv[1], major)
        subprocess.run([*pip, "--target", folder, f"tensorrt-cu13-bindings=={version}"], check=True)
        for library in LIBRARIES:
            compiler = ["cc", "-shared", "-xc", "-", "-o", str(folder / f"lib{library}.so.{major}")]
            subprocess.run(compiler, input=source, text=True, check=True)


if __name__ == "__main__":
    main()
