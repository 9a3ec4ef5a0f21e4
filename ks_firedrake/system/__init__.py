"""The equations on a mesh as one system, M y′ = F(t, y; p), assembled from labelled terms."""
