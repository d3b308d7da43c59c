"""The same as `maed-unfold detect`. Run it with --help for examples."""

from maed_unfold.cli.main import main

if __name__ == "__main__":
    main("detect")
