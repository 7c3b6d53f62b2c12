"""Arrays in, arrays out: quadrature, the mesh, one cell and the two sweeps."""
