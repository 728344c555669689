"""A model as one ONNX graph, for computers that have no PyTorch.

The graph is written out here, step for step, with a block's length and offset as inputs. Each export runs it
beside the torch modules, and writes no file unless the two agree.

Torch's own exporter cannot serve. With torch 2.13, `torch.onnx.export(dynamo=True)` and a dynamic length, a
conditional member's plain torch path failed in two ways, even without its recurrent part:

- On whole rows, tracing fixed the length at the example's ("tracing inferred a static shape").
- With missing values it stopped at `GuardOnDataDependentSymNode` in `kernels.mahalanobis._by_holes`, which
  groups rows by their holes. Each group then needs a linear solve, for which ONNX has no operator.

Only `kernels.heads.outputs` went through. That would save a dozen lines, and cost a dependency on onnxscript
and some ten seconds an export. The clock, held channels and the baseline's blocks are NumPy, and not traced.
"""
