"""The paper's construction: Chebyshev interpolation on bounding boxes, then compression."""
