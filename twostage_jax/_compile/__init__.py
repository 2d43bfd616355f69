"""Users' functions as jaxprs, so that compiled code is reused exactly when that is safe.

`jax.jit` keys its cache on a function's identity. That recompiles for every new closure, and it
returns stale results after a notebook changes a global that the function reads. Here the key is
what the function computes, and the arrays it captures are inputs.
"""
