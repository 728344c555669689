"""A model as one ONNX graph, for computers that have no PyTorch.

Tracing the torch modules would freeze a block's length and its place on every member's grid, and those grids
meet again only after some 100,000 rows. So the graph is written out here, step for step, with both as
inputs. Each export runs it beside the modules, and writes no file unless the two agree.
"""
