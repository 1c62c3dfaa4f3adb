"""The inverses of M + aK and of the stream function's operator."""
