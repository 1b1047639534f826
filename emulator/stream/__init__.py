"""A scene as a stream of samples, published or recorded."""
