"""Linear maps, Gram matrices, factors and BLAS threads."""
