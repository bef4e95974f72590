"""Settings for the whole test run, docstring examples included."""

import os

# Tests spend their time compiling, not running, and LLVM's optimiser is half of that.
os.environ["XLA_FLAGS"] = f"--xla_backend_optimization_level=0 {os.environ.get('XLA_FLAGS', '')}"
os.environ.setdefault("MPLBACKEND", "Agg")
