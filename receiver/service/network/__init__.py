"""A network's sockets, clocks and files: `covrx fuse`, `run --site` and `detect --site`."""
