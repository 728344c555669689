"""`tsad serve`: a stream behind HTTP. It needs the extra `serve`."""
