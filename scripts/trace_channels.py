"""The same as `maed-unfold trace-channels`. Run it with --help for examples."""

from maed_unfold.cli.main import main

if __name__ == "__main__":
    main("trace-channels")
