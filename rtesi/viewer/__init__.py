"""The browser display: a client like any other, with a web server on loopback."""
