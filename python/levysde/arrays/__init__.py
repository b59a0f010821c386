"""Records NumPy code on whole arrays as a short list of passes, whatever the arrays' size."""
