"""The reserving models, with a package for each model or family."""
