"""`curve_fit`: a model and its data, posed as a least-squares problem."""
