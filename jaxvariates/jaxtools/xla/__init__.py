"""Workarounds for how XLA compiles and runs programs. None of them changes a value beyond rounding.

To see why a sampler is slow on a CPU, read its optimised HLO with these facts in mind.

- Run time and compile time both grow with the number of fused loops, since each may compute the hash again.
  So an attempt should have one output. `fusion.py` has the tools that steer fusion.
- A concatenation, a padding or a small reduction stops a loop from vectorising if it is fused into it.
- Loops vectorise along the last axis only, and not if an odd length is split between two threads.
  `engine/layout.py` rearranges such samples, and working arrays are given even lengths.
- A long chain of dependent operations waits on their latency, since LLVM does not interleave vectors.
- Without a fast gather instruction, the arithmetic behind a table's index is done one element at a time.
- Reverse mode stores the working arrays of every branch of a `cond`, and fills those of a branch that is not
  taken with zeros. `autodiff.pointwise` keeps only the derivatives.
- Waking the second thread costs about 0.1 ms, and so does a run of more than eight small loops. A small draw
  does best as a single `while_loop`.
- JAX 0.12 runs a whole `while_loop` on one core unless it holds a library call, such as a long float sum.
- A padded array cannot borrow the output's memory, so an odd size costs one more working array.
- Working memory above 32 MB is mapped afresh by each call, and its page faults can outweigh the work.
"""
