"""The same as `maed-unfold attack`. Run it with --help for examples."""

from maed_unfold.cli.main import main

if __name__ == "__main__":
    main("attack")
