"""Statistical routines on arrays, shared by the models. This package imports only `core`."""
